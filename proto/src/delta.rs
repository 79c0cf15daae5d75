//! Sending bytes as their difference from a *base*, which is other bytes that the receiver has.
//!
//! A writer has both the old and the new bytes, so it makes a [`Patch`] with zstd, which finds even short matches. A
//! reader's server may no longer have the old bytes. So the reader sends a *signature* of its base, and gets a
//! [`Delta`], as in rsync. Either way the result is checked by its hash, so a wrong base costs only a second try.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use fast_rsync::{Signature, SignatureOptions};
use ring::digest::{SHA256, digest};
use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::{Error, FileId, Result};
use zstd::zstd_safe::{CCtx, CParameter, DCtx};

use crate::{Delta, Extent, Patch, envelope};

const HASH_BYTES: usize = 16;
const LEVEL: i32 = 3;
/// At that level, zstd's ordinary tables lose sight of a base that is longer than this.
const LONG_BASE: usize = 128 << 10;
/// What a patch takes besides its frame.
const PATCH_OVERHEAD: usize = 48;
const SIGNED_BLOCK_SIZES: RangeInclusive<u32> = 256..=4096;
const SIGNED_HASH_BYTES: u32 = 4;
/// A header, and a rolling checksum and a hash for each of 2,048 blocks.
const MAX_SIGNATURE: usize = 12 + 2048 * 8;

fn hash(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(&digest(&SHA256, bytes).as_ref()[..HASH_BYTES])
}

impl Patch {
    /// `base` is what `file` has at `base_bytes`. Returns nothing unless it does clearly better than compression.
    pub fn new(extent: &Extent, file: FileId, base_bytes: Range<u64>, base: &[u8]) -> Option<Patch> {
        let (data, mut context) = (&extent.data[..], CCtx::try_create()?);
        let window = (base.len() + data.len()).next_power_of_two().ilog2().max(10);
        let is_long = CParameter::EnableLongDistanceMatching(base.len() > LONG_BASE);
        for parameter in [CParameter::CompressionLevel(LEVEL), CParameter::WindowLog(window), is_long] {
            context.set_parameter(parameter).ok()?;
        }
        context.ref_prefix(base).ok()?;
        let mut frame = Vec::with_capacity(data.len());
        context.compress2(&mut frame, data).ok()?;
        let cost = frame.len() + PATCH_OVERHEAD;
        let pays = cost < data.len() / 32 || cost < envelope::packed_length(data) / 4 * 3;
        pays.then(|| Patch {
            offset: extent.offset,
            length: data.len() as u32,
            base: file.0,
            base_bytes: Some(base_bytes.into()),
            frame: Bytes::copy_from_slice(&frame),
            hash: hash(data),
        })
    }

    /// Returns nothing if `base` is not what the patch was made from.
    pub fn apply(&self, base: &[u8]) -> Option<Extent> {
        let (mut data, mut context) =
            (Vec::with_capacity(MAX_TRANSFER.min(self.length.into()) as usize), DCtx::try_create()?);
        context.ref_prefix(base).ok()?;
        context.decompress(&mut data, &self.frame).ok()?;
        let is_right = data.len() == self.length as usize && hash(&data) == self.hash;
        is_right.then(|| Extent { offset: self.offset, data: data.into() })
    }
}

/// Larger blocks make a shorter signature, and lose more around each change.
pub fn signature(base: &[u8]) -> Bytes {
    let block_size = (2 * base.len().isqrt().next_power_of_two() as u32)
        .clamp(*SIGNED_BLOCK_SIZES.start(), *SIGNED_BLOCK_SIZES.end());
    Signature::calculate(base, SignatureOptions { block_size, crypto_hash_size: SIGNED_HASH_BYTES })
        .into_serialized()
        .into()
}

impl Delta {
    /// Returns nothing if there is no signature, or if too little of `data` is in its base.
    pub fn new(signature: &[u8], data: &[u8]) -> Result<Option<Delta>> {
        if signature.is_empty() {
            return Ok(None);
        }
        let malformed =
            || Error::invalid("a signature has 4 bytes of MD4 for each of at most 2,048 blocks of 256 to 4,096 bytes");
        // The crate believes the sizes in the header, and never ends with a block size of 0.
        let field =
            |at: usize| signature.get(at..).and_then(|rest| rest.first_chunk()).map(|word| u32::from_be_bytes(*word));
        let is_sane =
            field(4).is_some_and(|size| SIGNED_BLOCK_SIZES.contains(&size)) && field(8) == Some(SIGNED_HASH_BYTES);
        let parsed =
            (is_sane && signature.len() <= MAX_SIGNATURE).then(|| Signature::deserialize(signature.into()).ok());
        let (parsed, mut instructions) = (parsed.flatten().ok_or_else(malformed)?, Vec::new());
        fast_rsync::diff(&parsed.index(), data, &mut instructions).map_err(|_| malformed())?;
        let pays = instructions.len() + HASH_BYTES < data.len() / 8 * 7;
        Ok(pays.then(|| Delta { instructions: instructions.into(), hash: hash(data) }))
    }

    /// Returns nothing if the result is not what the server has, or is longer than `most`.
    pub fn apply(&self, base: &[u8], most: usize) -> Option<Bytes> {
        let mut data = Vec::with_capacity(most);
        fast_rsync::apply_limited(base, &self.instructions, &mut data, most).ok()?;
        (hash(&data) == self.hash).then(|| data.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    fn patch(base: &[u8], data: &[u8]) -> Option<Patch> {
        Patch::new(&Extent { offset: 5, data: data.to_vec().into() }, FileId(2), 0..base.len() as u64, base)
    }

    #[test]
    fn shifted_bytes_cost_little_and_only_the_right_base_is_accepted() {
        for length in [5000, 100_000, 1_000_000] {
            let base = noise(1, length);
            let data = [&base[..length / 3], b"an insertion", &base[length / 3..]].concat();
            let (patch, delta) = (patch(&base, &data).unwrap(), Delta::new(&signature(&base), &data).unwrap().unwrap());
            let sizes = (patch.frame.len(), delta.instructions.len());
            assert!(sizes.0 < 100 + length / 500 && sizes.1 < 600 + length / 60, "{length}: {sizes:?}");
            assert_eq!(patch.apply(&base), Some(Extent { offset: 5, data: data.clone().into() }));
            assert_eq!(delta.apply(&base, data.len()).unwrap(), data);
            let mut wrong = base.clone();
            wrong[length / 2] ^= 1;
            assert_eq!((patch.apply(&wrong), delta.apply(&wrong, data.len())), (None, None));
            assert_eq!(
                (patch.apply(&[]), delta.apply(&[], data.len()), delta.apply(&base, length)),
                (None, None, None)
            );
        }
    }

    #[test]
    fn unrelated_bytes_go_plain() {
        let (base, data) = (noise(1, 50_000), noise(2, 50_000));
        assert_eq!((patch(&base, &data), Delta::new(&signature(&base), &data)), (None, Ok(None)));
    }

    #[test]
    fn no_damage_to_a_message_gives_other_bytes_or_a_panic() {
        let (base, mut random) = (noise(1, 3000), fastrand::Rng::with_seed(1));
        let data = [b"new", &base[..]].concat();
        let (patch, signed) = (patch(&base, &data).unwrap(), signature(&base));
        let delta = Delta::new(&signed, &data).unwrap().unwrap();
        let mut damage = |bytes: &Bytes| {
            let mut bytes = bytes[..bytes.len() - random.usize(..2)].to_vec();
            let place = random.usize(..bytes.len().min(24));
            bytes[place] = if random.bool() { 0 } else { random.u8(..) };
            Bytes::from(bytes)
        };
        for _ in 0..2000 {
            let patched = Patch { frame: damage(&patch.frame), ..patch.clone() }.apply(&base).map(|extent| extent.data);
            let applied = Delta { instructions: damage(&delta.instructions), ..delta.clone() }.apply(&base, data.len());
            let signed =
                Delta::new(&damage(&signed), &data).ok().flatten().and_then(|delta| delta.apply(&base, data.len()));
            assert!([patched, applied, signed].iter().flatten().all(|result| *result == data));
        }
    }
}
