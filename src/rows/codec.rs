//! Rows as bytes. The shelf stores this form, so it belongs to the ledger's format.
//!
//! A row is a count and then its values. A value is a tag byte and then eight bytes for a number,
//! or a length and the bytes for the rest. Counts and lengths are LEB128.

use crate::engine::{Row, Value};

fn put_length(out: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

fn put_value(out: &mut Vec<u8>, value: &Value) {
    let (tag, bytes) = match value {
        Value::Null => return out.push(0),
        Value::Int(number) => return out.extend([1].into_iter().chain(number.to_le_bytes())),
        Value::Real(number) => return out.extend([2].into_iter().chain(number.to_le_bytes())),
        Value::Text(text) => (3, text.as_bytes()),
        Value::Blob(bytes) => (4, bytes.as_slice()),
        Value::RawText(bytes) => (5, bytes.as_slice()),
    };
    out.push(tag);
    put_length(out, bytes.len());
    out.extend_from_slice(bytes);
}

pub(super) fn put_row(out: &mut Vec<u8>, row: &[Value]) {
    put_length(out, row.len());
    row.iter().for_each(|value| put_value(out, value));
}

/// Bytes that are equal exactly when the values at `places` are.
pub(crate) fn key_bytes(row: &[Value], places: &[usize]) -> Vec<u8> {
    let mut out = Vec::with_capacity(places.len() * 12);
    places.iter().for_each(|&place| put_value(&mut out, &row[place]));
    out
}

/// A hash that is the same in every release, since the shelf stores it. It is FNV-1a, with its bits mixed so that sums
/// of hashes differ too.
pub(crate) fn hash(bytes: &[u8]) -> i64 {
    let folded = bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325_u64, |sum, &byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    let mixed = (folded ^ folded >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ mixed >> 29) as i64
}

/// The [`hash`] of the values at `places`.
pub(crate) fn digest(row: &[Value], places: &[usize]) -> i64 {
    hash(&key_bytes(row, places))
}

fn take_length(input: &mut &[u8]) -> Option<usize> {
    let mut length = 0;
    for shift in (0..usize::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(length);
        }
    }
    None
}

fn take_bytes(input: &mut &[u8]) -> Option<Vec<u8>> {
    let length = take_length(input)?;
    input.split_off(..length).map(<[u8]>::to_vec)
}

fn take_value(input: &mut &[u8]) -> Option<Value> {
    Some(match input.split_off_first()? {
        0 => Value::Null,
        1 => Value::Int(i64::from_le_bytes(input.split_off(..8)?.try_into().ok()?)),
        2 => Value::Real(f64::from_le_bytes(input.split_off(..8)?.try_into().ok()?)),
        3 => Value::Text(String::from_utf8(take_bytes(input)?).ok()?),
        4 => Value::Blob(take_bytes(input)?),
        5 => Value::RawText(take_bytes(input)?),
        _ => return None,
    })
}

/// Reads one row, or `None` where the bytes are damaged.
pub(super) fn take_row(input: &mut &[u8]) -> Option<Row> {
    let count = take_length(input)?;
    let mut row = Vec::with_capacity(count.min(input.len()));
    for _ in 0..count {
        row.push(take_value(input)?);
    }
    Some(row)
}
