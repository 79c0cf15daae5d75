//! gRPC's health check, which servers and agents answer without a token.

use std::sync::Arc;
use std::time::Duration;

use spritefs_common::{Error, Result};
use spritefs_proto::from_status;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::Credentials;

const DEADLINE: Duration = Duration::from_secs(3);

/// Of one gRPC service; or, with an empty name, of whatever is there.
pub async fn check_health(address: &str, service: &str, credentials: &Credentials) -> Result<()> {
    let mut stub = HealthClient::new(credentials.channel(address, Arc::default(), |endpoint| endpoint)?);
    let why = match tokio::time::timeout(DEADLINE, stub.check(HealthCheckRequest { service: service.into() })).await {
        Ok(Ok(reply)) if reply.get_ref().status() == ServingStatus::Serving => return Ok(()),
        Ok(Ok(_)) => return Err(Error::unavailable(format!("{address} is not serving; its log says why"))),
        Ok(Err(status)) if status.code() == tonic::Code::NotFound => {
            return Err(Error::invalid(format!("{address} does not serve {service}; check the address")));
        }
        Ok(Err(status)) => from_status(status).to_string(),
        Err(_) => "no answer".into(),
    };
    Err(Error::unavailable(format!("cannot reach {address}: {why}")))
}
