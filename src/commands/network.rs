//! Several commands share the flags defined here: the credentials of a command that connects, and the tokens, TLS and
//! metrics of a command that listens.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use spritefs_client::transport::{CredentialFiles, Credentials};
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};
use spritefs_server::access::Tokens;
use spritefs_server::net::metrics::{self, Scrape};
use spritefs_server::net::{self, Door};
use tokio::net::TcpListener;

const SECURITY: &str = "Security";

/// Of a command that connects.
#[derive(Args)]
#[command(next_help_heading = SECURITY)]
pub struct Connecting {
    /// The first token in it is shown to servers and agents
    #[arg(long, env = "SPRITEFS_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust only certificates from this authority
    #[arg(long, env = "SPRITEFS_TLS_CA", value_name = "PEM")]
    tls_ca: Option<PathBuf>,
    /// A client certificate
    #[arg(long, env = "SPRITEFS_TLS_CERT", value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, env = "SPRITEFS_TLS_KEY", value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Connecting {
    pub fn credentials(&self) -> Result<Credentials> {
        let identity = self.tls_cert.clone().zip(self.tls_key.clone());
        CredentialFiles { token: self.token_file.clone(), ca: self.tls_ca.clone(), identity }.read()
    }
}

/// Of a command that listens.
#[derive(Args)]
pub struct Listening {
    /// Serve Prometheus metrics at http://ADDR/metrics, to anyone who can reach it
    #[arg(long, env = "SPRITEFS_METRICS", value_name = "ADDR")]
    metrics: Option<String>,
    /// Callers need one of its tokens. Each line is TOKEN [read-only] [subtree=/PATH]
    #[arg(long, env = "SPRITEFS_TOKEN_FILE", value_name = "FILE", help_heading = SECURITY)]
    token_file: Option<PathBuf>,
    /// Use TLS, with this certificate chain
    #[arg(long, env = "SPRITEFS_TLS_CERT", value_name = "PEM", requires = "tls_key", help_heading = SECURITY)]
    tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, env = "SPRITEFS_TLS_KEY", value_name = "PEM", requires = "tls_cert", help_heading = SECURITY)]
    tls_key: Option<PathBuf>,
    /// Callers need a certificate from this authority
    #[arg(long, env = "SPRITEFS_TLS_CLIENT_CA", value_name = "PEM", requires = "tls_cert", help_heading = SECURITY)]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback with no credentials, though anyone who can connect may then do anything
    #[arg(long, env = "SPRITEFS_INSECURE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = SECURITY)]
    insecure: bool,
}

fn resolve(flag: &str, address: &str) -> Result<Vec<SocketAddr>> {
    let unusable = |cause| Error::invalid(format!("{flag} {}: {cause}; write it like 127.0.0.1:7420", quoted(address)));
    Ok(address.to_socket_addrs().map_err(unusable)?.collect())
}

async fn bind(flag: &str, address: &str) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(&resolve(flag, address)?[..]).await;
    let bound = bound.and_then(|listener| listener.local_addr().map(|local| (listener, local)));
    bound.map_err(|cause| Error::io(format_args!("listen on {}", quoted(address)), cause))
}

/// Bound, and not yet serving.
pub struct Sockets {
    pub listener: TcpListener,
    address: SocketAddr,
    metrics: Option<(TcpListener, SocketAddr)>,
}

impl Listening {
    pub fn door(&self, address: &str) -> Result<Door> {
        let is_exposed = resolve("--listen", address)?.iter().any(|address| !address.ip().is_loopback());
        if is_exposed && !self.insecure && self.token_file.is_none() && self.tls_client_ca.is_none() {
            return Err(Error::invalid(format!(
                "--listen {} is not a loopback address, so it needs --token-file or --tls-client-ca; or --insecure, if \
                 everyone who can reach it may read and change every file",
                quoted(address)
            )));
        } else if is_exposed && self.tls_cert.is_none() {
            tracing::warn!("without --tls-cert, tokens and files cross the network unencrypted");
        }
        let tls = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        let tls =
            tls.map(|(certificate, key)| net::tls(certificate, key, self.tls_client_ca.as_deref())).transpose()?;
        let tokens = self.token_file.as_deref().map(Tokens::read).transpose()?.map(Arc::new);
        Ok(Door { tokens, tls, ..Door::default() })
    }

    /// For a listener that is a client too, with the same token and certificate.
    pub fn credentials(&self, ca: Option<PathBuf>) -> Result<Credentials> {
        let identity = self.tls_cert.clone().zip(self.tls_key.clone()).filter(|_| ca.is_some());
        CredentialFiles { token: self.token_file.clone(), ca, identity }.read()
    }

    pub async fn bind(&self, address: &str) -> Result<Sockets> {
        let (listener, address) = bind("--listen", address).await?;
        let metrics = match &self.metrics {
            Some(metrics) => Some(bind("--metrics", metrics).await?),
            None => None,
        };
        Ok(Sockets { listener, address, metrics })
    }
}

impl Sockets {
    /// Starts the metrics, and says that the process is ready.
    pub fn announce(&mut self, prefix: &'static str, fill: impl Fn(&mut Scrape) + Send + Sync + 'static) {
        if let Some((listener, address)) = self.metrics.take() {
            tracing::info!("metrics are at http://{address}/metrics");
            tokio::spawn(metrics::serve(listener, prefix, fill));
        }
        tracing::info!("listening on {}", self.address);
    }
}
