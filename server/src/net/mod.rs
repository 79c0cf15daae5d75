//! gRPC services on a TCP socket, for servers and agents alike: TLS, tokens, limits, health and reflection.

mod guard;
mod limits;
pub mod metrics;
mod socket;
mod throttle;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use spritefs_common::limits::{MAX_CALLS, MAX_MESSAGE};
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{DESCRIPTORS, RECEIVE_WINDOW, root_cause};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::{Certificate, Identity, ServerTlsConfig};
use tonic_health::ServingStatus;
use tower::layer::layer_fn;

pub use self::guard::grant_of;
pub use self::limits::Limits;
pub use self::socket::Connections;
pub use self::throttle::Permit;
use crate::access::Tokens;

/// Closes the connections of machines that have lost power.
const KEEPALIVE: Duration = Duration::from_secs(300);
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

/// Who gets in, and how. The default lets everyone do everything.
#[derive(Default)]
pub struct Door {
    pub tokens: Option<Arc<Tokens>>,
    pub tls: Option<ServerTlsConfig>,
    pub limits: Limits,
    pub connections: Arc<Connections>,
}

/// From PEM files. With `client_ca`, only clients with a certificate from it get in.
pub fn tls(certificate: &Path, key: &Path, client_ca: Option<&Path>) -> Result<ServerTlsConfig> {
    let read = spritefs_common::read_pem;
    let mut config =
        ServerTlsConfig::new().identity(Identity::from_pem(read(certificate)?, read(key)?)).timeout(HANDSHAKE_DEADLINE);
    if let Some(client_ca) = client_ca {
        config = config.client_ca_root(Certificate::from_pem(read(client_ca)?));
    }
    let unusable = |cause| {
        Error::invalid(format!(
            "{} and {} make no TLS identity: {}",
            certificate.display(),
            key.display(),
            root_cause(&cause)
        ))
    };
    tonic::transport::Server::builder().tls_config(config.clone()).map(|_| config).map_err(unusable)
}

/// Serves until the future is dropped. Connections then last until their runtime ends.
/// Once `failure` has come, the health check says so.
pub async fn serve(
    routes: Routes,
    service: &str,
    listener: TcpListener,
    door: Door,
    failure: impl Future<Output = ()>,
) -> Result<()> {
    let failed = |cause: &dyn std::error::Error| Error::new(ErrorKind::Io, format!("cannot serve: {cause}"));
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status(service, ServingStatus::Serving).await;
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
        let builder = builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        builder.with_service_name(service).with_service_name("grpc.health.v1.Health")
    };
    let routes = routes.add_service(health).add_service(reflection().build_v1().map_err(|cause| failed(&cause))?);
    let routes = routes.add_service(reflection().build_v1alpha().map_err(|cause| failed(&cause))?);

    let Door { tokens, tls, limits, connections } = door;
    let mut builder = tonic::transport::Server::builder();
    if let Some(tls) = tls {
        builder = builder.tls_config(tls).map_err(|cause| failed(&cause))?;
    }
    let serving = builder
        .initial_stream_window_size(RECEIVE_WINDOW)
        .initial_connection_window_size(RECEIVE_WINDOW)
        .max_frame_size(MAX_MESSAGE as u32)
        .http2_keepalive_interval(Some(KEEPALIVE))
        // Room for calls that wait for a turn, so that urgent ones can still pass them.
        .max_concurrent_streams(limits.streams.max(2 * MAX_CALLS as u32))
        .layer(layer_fn(throttle::Throttle))
        .layer(layer_fn(move |inner| guard::Guard { inner, tokens: tokens.clone() }))
        .add_routes(routes)
        .serve_with_incoming(socket::accept(listener, limits, connections));
    let reporting = async {
        failure.await;
        for name in ["", service] {
            reporter.set_service_status(name, ServingStatus::NotServing).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        biased;
        served = serving => served.map_err(|cause| failed(&cause)),
        never = reporting => never,
    }
}
