//! The ways to reach a server. Each counts what it carries.

mod credentials;
mod direct;
mod grpc;
mod health;
mod prefixes;
mod roaming;
mod shaped;

pub use credentials::{CredentialFiles, Credentials, check_address};
pub use direct::Direct;
pub use grpc::Grpc;
pub use health::check_health;
pub use prefixes::{check_domain, learn_prefixes};
pub use roaming::Roaming;
pub use shaped::Shaped;
pub use spritefs_proto::WireMeter;
