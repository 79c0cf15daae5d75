//! A bucket on S3, or on any store that speaks its protocol.

use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientConfigKey, Error as Failure, ObjectStore, ObjectStoreExt, PutMode, RetryConfig, UpdateVersion,
};
use spritefs_common::text::{printable, quoted};
use spritefs_common::{Error, Result};
use spritefs_proto::root_cause;
use tokio::runtime::Runtime;

use super::head::HEAD;
use super::interface::{Bucket, Condition, Tag};
use super::remote::unconditional;

/// A read has to end well within a client's patience. Shipping tries again by itself.
const RETRY_FOR: Duration = Duration::from_secs(10);
/// A transfer of more than this may be slow and yet not stuck.
const BULKY: usize = 128 << 10;
/// Such a one gets twice as long each time, so that it ends on any link.
const FIRST_LIMIT: Duration = Duration::from_secs(30);
const MAX_DOUBLINGS: u32 = 7;
/// MinIO drops a connection after a refused put, which its next request can meet. The library would repeat no put or
/// delete then, but all of ours may be repeated.
const MAX_RESETS: u32 = 4;
/// One of these must be set. With none, the library would ask the cloud's metadata address unbidden.
const CREDENTIALS: [Key; 5] = [
    Key::AccessKeyId,
    Key::WebIdentityTokenFile,
    Key::ContainerCredentialsRelativeUri,
    Key::ContainerCredentialsFullUri,
    Key::MetadataEndpoint,
];

pub struct S3 {
    store: AmazonS3,
    /// Without the library's limit on a request's time.
    unhurried: AmazonS3,
    url: String,
    prefix: Path,
    /// Its own, so that reads which block the server's threads cannot starve the work that they wait for.
    runtime: Option<Runtime>,
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl S3 {
    pub const SCHEME: &str = "s3://";

    /// `url` is `s3://BUCKET/PREFIX`. All else comes from the `AWS_` variables. It makes no request.
    pub fn open(url: &str) -> Result<S3> {
        let malformed = || Error::invalid(format!("{} is no bucket; write it like s3://BUCKET/PREFIX", quoted(url)));
        let rest = url.strip_prefix(S3::SCHEME).ok_or_else(malformed)?.trim_end_matches('/');
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || ".-_".contains(letter);
        let prefix = Path::parse(prefix).ok().filter(|_| !bucket.is_empty() && bucket.chars().all(is_plain));
        let prefix = prefix.ok_or_else(malformed)?;

        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        if CREDENTIALS.iter().all(|key| builder.get_config_value(key).is_none()) {
            return Err(Error::invalid(format!(
                "{} needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for an instance's role \
                 AWS_METADATA_ENDPOINT",
                printable(url)
            )));
        }
        check_settings(&builder)?;
        let endpoint = builder.get_config_value(&Key::S3Endpoint).or(builder.get_config_value(&Key::Endpoint));
        if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
            builder =
                builder.with_allow_http(true).with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
        }
        // It fails only if there is one already.
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is what tonic's TLS uses too")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let backoff = BackoffConfig { max_backoff: RETRY_FOR / 4, ..BackoffConfig::default() };
        let builder = builder.with_retry(RetryConfig { backoff, max_retries: 8, retry_timeout: RETRY_FOR });
        let unusable = |cause| Error::invalid(format!("check the AWS_ variables: {}", describe(&cause)));
        let store = builder.clone().build().map_err(unusable)?;
        let unhurried = builder.with_config(Key::Client(ClientConfigKey::Timeout), "1day").build().map_err(unusable)?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = Some(runtime.map_err(|cause| Error::io("start a runtime", cause))?);
        Ok(S3 { store, unhurried, url: printable(format!("{}{rest}", S3::SCHEME)), prefix, runtime })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }

    fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) {
        self.runtime.as_ref().map(|runtime| runtime.spawn(work));
    }

    /// A request that is no longer awaited is dropped, and frees its bytes.
    async fn run<T: Send + 'static, F>(
        &self,
        verb: &str,
        name: &str,
        work: impl Fn(AmazonS3, Path) -> F + Sync,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let mut resets = 0;
        loop {
            let (mut sender, outcome) = tokio::sync::oneshot::channel();
            let work = work(self.store.clone(), self.path(name));
            self.spawn(async move {
                tokio::select! {
                    outcome = work => drop(sender.send(outcome)),
                    () = sender.closed() => {}
                }
            });
            match outcome.await.ok() {
                Some(Err(cause)) if was_reset(&cause) && resets < MAX_RESETS => resets += 1,
                outcome => return self.explain(verb, name, outcome),
            }
        }
    }

    async fn transfer<T: Send + 'static, F>(
        &self,
        verb: &str,
        name: &str,
        is_bulky: bool,
        work: impl Fn(AmazonS3, Path) -> F + Sync,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        if !is_bulky {
            return self.run(verb, name, &work).await;
        }
        let ended = ever_more_patiently(|| self.run(verb, name, |_, path| work(self.unhurried.clone(), path))).await;
        ended.unwrap_or_else(|| self.explain(verb, name, None))
    }

    fn explain<T>(&self, verb: &str, name: &str, outcome: Option<object_store::Result<T>>) -> Result<T> {
        let failed = |why: &str| Error::unavailable(format!("cannot {verb} {}: {why}", self.place(name)));
        outcome.ok_or_else(|| failed("the request was aborted"))?.map_err(|cause| match cause {
            Failure::NotImplemented { .. } => unconditional(&self.url),
            _ if verb == "put" && has_status(&cause, "501 Not Implemented") => unconditional(&self.url),
            Failure::PermissionDenied { .. } | Failure::Unauthenticated { .. } => {
                failed(&format!("check the AWS_ variables, and the bucket's policy: {}", describe(&cause)))
            }
            _ if has_status(&cause, "NoSuchBucket") => failed("there is no such bucket; make it first"),
            _ => failed(&describe(&cause)),
        })
    }
}

async fn ever_more_patiently<F: Future>(attempt: impl Fn() -> F) -> Option<F::Output> {
    for doublings in 0..=MAX_DOUBLINGS {
        if let Ok(outcome) = tokio::time::timeout(FIRST_LIMIT * (1 << doublings), attempt()).await {
            return Some(outcome);
        }
    }
    None
}

/// The library panics on what cannot go in a URL or a header.
fn check_settings(builder: &AmazonS3Builder) -> Result<()> {
    let is_url = |text: &str| {
        let uri = text.parse::<hyper::Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        uri.is_some() && reqwest::Url::parse(text).is_ok()
    };
    let is_word = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
    let is_region = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let rules = [
        (Key::Endpoint, &is_url as &dyn Fn(&str) -> bool, "AWS_ENDPOINT_URL must be like https://HOST:PORT"),
        (Key::S3Endpoint, &is_url, "AWS_ENDPOINT_URL_S3 must be like https://HOST:PORT"),
        (Key::Region, &is_region, "AWS_REGION must be like eu-west-1"),
        (Key::AccessKeyId, &is_word, "AWS_ACCESS_KEY_ID must be one word of ASCII"),
        (Key::Token, &is_word, "AWS_SESSION_TOKEN must be one word of ASCII"),
    ];
    let broken = rules.iter().find(|(key, holds, _)| builder.get_config_value(key).is_some_and(|value| !holds(&value)));
    broken.map_or(Ok(()), |(_, _, rule)| Err(Error::invalid(*rule)))
}

/// The library keeps the status of a reply to itself, but for its message.
fn has_status(cause: &Failure, status: &str) -> bool {
    cause.to_string().contains(status)
}

fn was_reset(cause: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(cause), |cause| (*cause).source());
    let is_reset = |cause: &std::io::Error| matches!(cause.kind(), ConnectionReset | ConnectionAborted | BrokenPipe);
    causes.any(|cause| cause.downcast_ref().is_some_and(is_reset))
}

fn describe(cause: &Failure) -> String {
    let text = root_cause(cause);
    // An error document's first two fields say it all.
    let field = |name| Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let gist = field("Code").zip(field("Message")).map(|(code, message)| format!("{code}: {message}"));
    printable(gist.unwrap_or(text).split_whitespace().collect::<Vec<_>>().join(" ")).chars().take(400).collect()
}

/// A 404 that does not say so may be from a proxy, whose store is away.
fn unless_missing<T>(outcome: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match outcome {
        Err(cause @ Failure::NotFound { .. }) if has_status(&cause, "NoSuchKey") => Ok(None),
        other => other.map(Some),
    }
}

#[async_trait]
impl Bucket for S3 {
    fn place(&self, name: &str) -> String {
        format!("{}/{}", self.url, printable(name)).trim_end_matches('/').into()
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, Tag)>> {
        self.transfer("get", name, name != HEAD, |store, path| async move {
            let Some(found) = unless_missing(store.get(&path).await)? else { return Ok(None) };
            let tag = found.meta.e_tag.clone().unwrap_or_default();
            Ok(Some((found.bytes().await?, tag)))
        })
        .await
    }

    fn read(&self, name: &str, bytes: Range<u64>) -> Result<Option<Bytes>> {
        let ((sender, outcome), store, path) = (std::sync::mpsc::sync_channel(1), self.store.clone(), self.path(name));
        self.spawn(async move {
            _ = sender.send(match store.get_range(&path, bytes).await {
                Err(cause) if has_status(&cause, "416 Range Not Satisfiable") => Ok(Some(Bytes::new())),
                other => unless_missing(other),
            });
        });
        self.explain("get", name, outcome.recv().ok())
    }

    async fn put(&self, name: &str, bytes: Bytes, condition: Condition) -> Result<Option<Tag>> {
        let mode = match condition {
            Condition::Anything => PutMode::Overwrite,
            Condition::Nothing => PutMode::Create,
            Condition::Version(tag) => PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None }),
        };
        self.transfer("put", name, bytes.len() > BULKY, |store, path| {
            let (bytes, mode) = (bytes.clone(), mode.clone());
            async move {
                match store.put_opts(&path, bytes.into(), mode.into()).await {
                    Err(Failure::AlreadyExists { .. } | Failure::Precondition { .. }) => Ok(None),
                    other => other.map(|put| Some(put.e_tag.unwrap_or_default())),
                }
            }
        })
        .await
    }

    async fn delete(&self, names: Vec<String>) -> Result<()> {
        self.run("delete objects in", "", |store, _| {
            let paths = futures::stream::iter(Vec::from_iter(names.iter().map(|name| Ok(self.path(name))))).boxed();
            store.delete_stream(paths).map(|one| unless_missing(one).map(drop)).try_collect()
        })
        .await
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let skipped = if self.prefix.as_ref().is_empty() { 0 } else { self.prefix.as_ref().len() + 1 };
        let name = move |object: object_store::ObjectMeta| {
            object.location.as_ref().get(skipped..).unwrap_or_default().to_owned()
        };
        self.run("list", folder, |store, path| store.list(Some(&path)).map_ok(name).try_collect()).await
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_transfer_ends_and_a_stuck_one_is_given_up() {
        for (seconds, outcome) in [(29, (Some(()), 1)), (200, (Some(()), 4)), (100_000, (None, 8))] {
            let attempts = Cell::new(0);
            let attempt = || {
                attempts.set(attempts.get() + 1);
                tokio::time::sleep(Duration::from_secs(seconds))
            };
            assert_eq!((ever_more_patiently(attempt).await, attempts.get()), outcome);
        }
    }
}
