//! How much one connection may ask of a server.

/// For each connection.
#[derive(Clone, Copy)]
pub struct Limits {
    /// Calls in progress. With the message limit, this bounds what one client makes the server hold.
    pub streams: u32,
    /// Calls a second. One that comes early waits.
    pub rate: u32,
}

impl Default for Limits {
    /// The rate is above what one connection can reach on two cores.
    fn default() -> Limits {
        Limits { streams: 256, rate: 50_000 }
    }
}
