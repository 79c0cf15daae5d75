//! Space reserved for one client's delayed writes, so that a write-back does not find the store full.
//!
//! Both sides count what has been granted and spent since the attach. Those sums only rise, so replies may arrive in
//! any order.

#[derive(Clone, Copy, Default)]
pub struct Reservation {
    wanted: u64,
    granted: u64,
    held: u64,
}

impl Reservation {
    /// Starts the count of a new session, whose first grant is all that is held.
    pub fn restart(&mut self, wanted: u64, restored: u64) {
        *self = Reservation { wanted, granted: self.held + restored, held: self.held + restored };
    }

    /// The sum of this session's grants.
    pub fn granted(&self) -> u64 {
        self.granted
    }

    /// What the store has set aside now.
    pub fn held(&self) -> u64 {
        self.held
    }

    /// How much more the client wants, once it holds less than half of that.
    pub fn shortfall(&self) -> Option<u64> {
        (self.held < self.wanted / 2).then(|| self.wanted - self.held)
    }

    pub fn add(&mut self, bytes: u64) {
        (self.held, self.granted) = (self.held + bytes, self.granted.saturating_add(bytes));
    }

    /// Returns how much of it was really held.
    pub fn spend(&mut self, bytes: u64) -> u64 {
        let spent = self.held.min(bytes);
        self.held -= spent;
        spent
    }
}
