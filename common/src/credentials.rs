//! This module reads token files, and certificates and keys in PEM form. Clients and servers share it, so both accept
//! the same syntax and report a bad file in the same words.

use std::io::Read;
use std::path::Path;

use crate::{Error, Result};

const MAX_BYTES: u64 = 1 << 20;
/// A token has to fit in a request's headers.
const LONGEST_TOKEN: usize = 1024;

fn read(file: &Path) -> Result<String> {
    let mut text = String::new();
    let read = std::fs::File::open(file).and_then(|file| file.take(MAX_BYTES).read_to_string(&mut text));
    match read.map_err(|cause| Error::invalid(format!("cannot read {}: {cause}", file.display())))? as u64 {
        MAX_BYTES => Err(Error::invalid(format!("{} is too large to hold credentials", file.display()))),
        _ => Ok(text),
    }
}

pub fn read_pem(file: &Path) -> Result<String> {
    let pem = Some(read(file)?).filter(|text| text.contains("-----BEGIN "));
    pem.ok_or_else(|| Error::invalid(format!("{} holds no certificate or key in PEM form", file.display())))
}

/// Returns the line number, the token and the rest of the line for each token. A file with none is an error.
pub fn token_lines(file: &Path) -> Result<Vec<(usize, String, String)>> {
    let (name, text) = (file.display(), read(file)?);
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
    let parse = |(number, line): (usize, &str)| {
        let (token, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let is_sound = token.len() <= LONGEST_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic());
        is_sound.then(|| (number, token.to_owned(), rest.trim().to_owned())).ok_or_else(|| {
            Error::invalid(format!(
                "{name}, line {number}: a token is at most {LONGEST_TOKEN} printable ASCII characters"
            ))
        })
    };
    let tokens: Vec<_> =
        lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(parse).collect::<Result<_>>()?;
    if tokens.is_empty() {
        return Err(Error::invalid(format!("{name} holds no token; `spritefs token FILE` makes one")));
    }
    Ok(tokens)
}
