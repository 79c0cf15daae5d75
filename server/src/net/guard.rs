//! The layer that asks for a token. It stands before all routes, so a new call is guarded without anyone's thought.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::{Either, Ready, ready};
use spritefs_proto::{TOKEN_KEY, to_status};
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::{Code, Status};
use tower::Service;

use crate::access::{Grant, Tokens, denied};

/// Probes have no secrets, and learn only that the process is up.
const OPEN_TO_ALL: &str = "/grpc.health.v1.Health/";

#[derive(Clone)]
pub struct Guard<S> {
    pub inner: S,
    pub tokens: Option<Arc<Tokens>>,
}

/// What the guard found the caller's token to allow.
pub fn grant_of<T>(request: &tonic::Request<T>) -> Result<Arc<Grant>, Status> {
    request.extensions().get().cloned().ok_or_else(|| refusal("the call has not passed the guard"))
}

fn refusal(why: &str) -> Status {
    Status::with_metadata(Code::Unauthenticated, why, to_status(denied(why)).metadata().clone())
}

impl<S> Guard<S> {
    fn admit(&self, request: &Request<Body>) -> Result<Arc<Grant>, Status> {
        let Some(tokens) = &self.tokens else { return Ok(Arc::default()) };
        let header = |name| request.headers().get(name).map(|value| value.as_bytes());
        let offered = header(TOKEN_KEY).or_else(|| header("authorization")?.strip_prefix(b"Bearer "));
        let offered = offered.ok_or_else(|| refusal("a token is needed; give --token-file"))?;
        tokens.grant(offered).ok_or_else(|| refusal("the token is not known here; check --token-file"))
    }
}

impl<S: Service<Request<Body>, Response = Response<Body>>> Service<Request<Body>> for Guard<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if !request.uri().path().starts_with(OPEN_TO_ALL) {
            match self.admit(&request) {
                Ok(grant) => drop(request.extensions_mut().insert(grant)),
                Err(refusal) => return Either::Right(ready(Ok(refusal.into_http()))),
            }
        }
        Either::Left(self.inner.call(request))
    }
}
