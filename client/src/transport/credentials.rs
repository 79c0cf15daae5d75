//! What a client proves itself with, and the connections that it makes with that.

use std::path::PathBuf;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use spritefs_common::limits::MAX_MESSAGE;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, read_pem, token_lines};
use spritefs_proto::{CountedSocket, RECEIVE_WINDOW, TOKEN_KEY, WireMeter, root_cause};
use tokio::net::TcpStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

#[derive(Clone, Debug, Default)]
pub struct CredentialFiles {
    /// Its first token is used.
    pub token: Option<PathBuf>,
    /// Turns TLS on. Servers must have a certificate from it.
    pub ca: Option<PathBuf>,
    /// The client's own certificate, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, Default)]
pub struct Credentials {
    token: Option<AsciiMetadataValue>,
    tls: Option<ClientTlsConfig>,
}

/// Whether `address` is of the form HOST:PORT.
pub fn check_address(address: &str) -> Result<()> {
    Credentials::default().endpoint(address).map(drop)
}

impl CredentialFiles {
    pub fn read(&self) -> Result<Credentials> {
        let token = self.token.as_deref().map(token_lines).transpose()?.and_then(|lines| lines[0].1.parse().ok());
        let mut tls = self
            .ca
            .as_deref()
            .map(read_pem)
            .transpose()?
            .map(|ca| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)));
        if let Some((certificate, key)) = &self.identity {
            let config = tls.ok_or_else(|| {
                Error::invalid("a client certificate needs TLS; name the servers' authority with --tls-ca")
            })?;
            tls = Some(config.identity(Identity::from_pem(read_pem(certificate)?, read_pem(key)?)));
        }
        Ok(Credentials { token, tls })
    }
}

impl Credentials {
    pub fn sign<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        self.token.iter().for_each(|token| drop(request.metadata_mut().insert(TOKEN_KEY, token.clone())));
        request
    }

    /// Connects at its first call. `meter` counts below TLS.
    pub fn channel(&self, address: &str, meter: Arc<WireMeter>, tune: fn(Endpoint) -> Endpoint) -> Result<Channel> {
        let endpoint = tune(self.endpoint(address)?)
            .initial_stream_window_size(RECEIVE_WINDOW)
            .initial_connection_window_size(RECEIVE_WINDOW)
            .max_frame_size(MAX_MESSAGE as u32);
        let address: Arc<str> = address.into();
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let (address, meter) = (address.clone(), meter.clone());
            async move { CountedSocket::new(TcpStream::connect(&*address).await?, meter, ()).map(TokioIo::new) }
        })))
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let host = address
            .rsplit_once(':')
            .filter(|(host, port)| !host.is_empty() && !host.contains(['/', ',']) && port.parse::<u16>().is_ok());
        let endpoint =
            Endpoint::from_shared(format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" }));
        let Some(((host, _), endpoint)) = host.zip(endpoint.ok()) else {
            return Err(Error::invalid(format!(
                "{} is not an address; write it as HOST:PORT, like 127.0.0.1:7420",
                quoted(address)
            )));
        };
        let Some(tls) = &self.tls else { return Ok(endpoint) };
        let tls = tls.clone().domain_name(host.trim_matches(['[', ']']));
        endpoint
            .tls_config(tls)
            .map_err(|cause| Error::invalid(format!("the TLS files are unusable: {}", root_cause(&cause))))
    }
}
