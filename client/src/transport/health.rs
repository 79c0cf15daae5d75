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

pub async fn check_health(address: &str, credentials: &Credentials) -> Result<()> {
    let mut stub = HealthClient::new(credentials.channel(address, Arc::default(), |endpoint| endpoint)?);
    let why = match tokio::time::timeout(DEADLINE, stub.check(HealthCheckRequest::default())).await {
        Ok(Ok(reply)) if reply.get_ref().status() == ServingStatus::Serving => return Ok(()),
        Ok(Ok(_)) => "it is not serving".into(),
        Ok(Err(status)) => from_status(status).to_string(),
        Err(_) => "no answer".into(),
    };
    Err(Error::unavailable(format!("cannot reach {address}: {why}")))
}
