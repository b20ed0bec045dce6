//! The payloads of DUMP and FUNCTION DUMP: RDB records, then a version and a checksum.

use crc_fast::CrcAlgorithm;
use redoubt_store::{Entry, Hash, ValueRef};

use crate::WriteOptions;
use crate::rdb::format::{aux, opcode};
use crate::rdb::input::Input;
use crate::rdb::output::Output;
use crate::rdb::{Cause, Decoder, ReadOptions, Version, encode_value, kind_of, stream};

/// The versions of Redis 8.10 and Valkey 9. A later one may have changed a type that we know.
const NEWEST_VERSIONS: [u16; 2] = [15, 80];

/// Why a payload is refused. The wording is Redis's.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It was damaged, or is not a payload at all.
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    /// It is intact, but not what was expected.
    #[error("Bad data format")]
    Format(#[from] Cause),
}

/// The value of `entry`, in the oldest version that holds it.
pub fn serialize(entry: &Entry, options: &WriteOptions) -> Vec<u8> {
    let (value, dialect) = (entry.value(), options.dialect);
    let version = Version::holding(entry.get::<Hash>().and_then(Hash::next_expiry).is_some(), dialect);
    seal(version, options.compress, |out| {
        out.byte(kind_of(value, dialect));
        encode_value(out, entry.clone(), dialect)?;
        // Other servers stop reading after the value.
        if let ValueRef::Stream(stream) = value
            && let Some(activity) = stream::activity(stream)
        {
            out.string(aux::CONSUMER_ACTIVITY.as_bytes())?;
            out.string(&activity)?;
        }
        Ok(())
    })
}

/// An entry without expiry that holds the value in `payload` under `key`.
pub fn deserialize(payload: &[u8], key: &[u8], options: &ReadOptions) -> Result<Entry, Error> {
    let (body, version) = unseal(payload)?;
    let mut input = Input::new(body, body.len());
    let kind = input.byte()?;
    let entry = Decoder { input: &mut input, version, options }.entry(kind, key, None, &[])?;
    let mut entry = entry.ok_or(Cause::Corrupt("the collection is empty"))?;
    if let ValueRef::Stream(stream) = entry.value()
        && input.string().is_ok_and(|name| name == aux::CONSUMER_ACTIVITY.as_bytes())
    {
        let mut stream = stream.clone();
        stream::apply_activity(&mut stream, input.string()?);
        entry = Entry::new(key, stream, None);
    }
    entry.set_usage(options.clock.fresh());
    Ok(entry)
}

/// Whether every supported peer restores `payload`.
pub fn is_portable(payload: &[u8]) -> bool {
    let number = payload.len().checked_sub(10).map(|at| u16::from_le_bytes([payload[at], payload[at + 1]]));
    number.is_some_and(|number| number <= Version::COMMON.number())
}

/// A payload that holds the source code of function libraries.
pub fn serialize_functions<C: AsRef<[u8]>>(libraries: impl IntoIterator<Item = C>) -> Vec<u8> {
    seal(Version::COMMON, true, |out| {
        libraries.into_iter().try_for_each(|code| {
            out.byte(opcode::FUNCTION);
            out.string(code.as_ref())
        })
    })
}

/// The source code of the function libraries in `payload`.
pub fn deserialize_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let (body, _) = unseal(payload)?;
    let (mut input, mut libraries) = (Input::new(body, body.len()), Vec::new());
    while input.offset() < body.len() as u64 {
        if input.byte()? != opcode::FUNCTION {
            return Err(Cause::Corrupt("a record is not a function library").into());
        }
        libraries.push(input.string()?.to_vec());
    }
    Ok(libraries)
}

fn seal(
    version: Version,
    compress: bool,
    body: impl FnOnce(&mut Output<Vec<u8>>) -> std::io::Result<()>,
) -> Vec<u8> {
    let mut out = Output::new(Vec::new(), compress);
    let sealed = body(&mut out).and_then(|()| {
        out.raw(&version.number().to_le_bytes());
        out.finish(true)
    });
    sealed.expect("writing to memory does not fail")
}

fn unseal(payload: &[u8]) -> Result<(&[u8], Version), Error> {
    let (summed, checksum) = payload.split_last_chunk().ok_or(Error::Footer)?;
    let (body, number) = summed.split_last_chunk().ok_or(Error::Footer)?;
    let number = u16::from_le_bytes(*number);
    let [redis, valkey] = NEWEST_VERSIONS;
    let is_intact = crc_fast::checksum(CrcAlgorithm::Crc64Redis, summed) == u64::from_le_bytes(*checksum);
    if is_intact && (number <= redis || number == valkey) {
        Ok((body, Version(number)))
    } else {
        Err(Error::Footer)
    }
}
