//! A full outer join of two spools, which splits them on disk when they do not fit in memory.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{Spool, Writer};
use crate::Result;
use crate::engine::Row;

/// The memory that the right side of one join may take.
const BUDGET: u64 = 24 << 20;
const MOST_PARTS: u64 = 48;

type KeyOf<'a, const N: usize> = &'a dyn Fn(&[Row; N]) -> Option<Vec<u8>>;
type Sink<'a, const L: usize, const R: usize> = &'a mut dyn FnMut(Option<[Row; L]>, Option<[Row; R]>) -> Result<()>;

/// Gives every entry of both sides to `sink` once, with its partner if it has one.
///
/// Entries with the same key pair off in order. One with no key has no partner.
pub(crate) fn join<const L: usize, const R: usize>(
    left: &Spool<L>,
    right: &Spool<R>,
    left_key: KeyOf<'_, L>,
    right_key: KeyOf<'_, R>,
    sink: Sink<'_, L, R>,
) -> Result<()> {
    // Two readings of one table mostly come in the same order, and then need no hashing.
    let mut paired = 0;
    for (l, r) in left.iter().zip(right.iter()) {
        let (l, r) = (l?, r?);
        let key = left_key(&l);
        if key.is_none() || key != right_key(&r) {
            break;
        }
        sink(Some(l), Some(r))?;
        paired += 1;
    }
    if paired == left.len() && paired == right.len() {
        return Ok(());
    }
    Join { left_key, right_key, sink }.run(left, right, paired as usize, 0)
}

struct Join<'a, const L: usize, const R: usize> {
    left_key: KeyOf<'a, L>,
    right_key: KeyOf<'a, R>,
    sink: Sink<'a, L, R>,
}

impl<const L: usize, const R: usize> Join<'_, L, R> {
    fn run(&mut self, left: &Spool<L>, right: &Spool<R>, skip: usize, depth: u8) -> Result<()> {
        if left.len() == skip as u64 {
            return right.iter().skip(skip).try_for_each(|entry| (self.sink)(None, Some(entry?)));
        }
        let size = right.size();
        let memory = size.bytes * 2 + size.values * 48 + size.entries * 200;
        if memory <= BUDGET {
            return self.in_memory(left, right, skip);
        }
        let parts = (memory / BUDGET + 2).min(MOST_PARTS);
        let lefts = split(left, skip, self.left_key, parts, depth)?;
        let rights = split(right, skip, self.right_key, parts, depth)?;
        for (l, r) in lefts.into_iter().zip(rights) {
            if r.len() == right.len() && depth > 0 {
                self.in_step(&l, &r)?;
            } else {
                self.run(&l, &r, 0, depth + 1)?;
            }
        }
        Ok(())
    }

    fn in_memory(&mut self, left: &Spool<L>, right: &Spool<R>, skip: usize) -> Result<()> {
        let mut entries = Vec::new();
        let mut places: HashMap<Vec<u8>, VecDeque<usize>> = HashMap::new();
        for entry in right.iter().skip(skip) {
            let entry = entry?;
            if let Some(key) = (self.right_key)(&entry) {
                places.entry(key).or_default().push_back(entries.len());
            }
            entries.push(Some(entry));
        }
        for entry in left.iter().skip(skip) {
            let entry = entry?;
            let place = (self.left_key)(&entry).and_then(|key| places.get_mut(&key)?.pop_front());
            (self.sink)(Some(entry), place.and_then(|place| entries[place].take()))?;
        }
        entries.into_iter().flatten().try_for_each(|entry| (self.sink)(None, Some(entry)))
    }

    /// Joins with a right side that no hash splits: its first key is taken off by streaming.
    fn in_step(&mut self, left: &Spool<L>, right: &Spool<R>) -> Result<()> {
        let key = right.iter().next().transpose()?.and_then(|entry| (self.right_key)(&entry));
        let (left_key, right_key) = (self.left_key, self.right_key);
        let same_left = left.filter_map(|entry| (left_key(&entry) == key).then_some(entry))?;
        let same_right = right.filter_map(|entry| (right_key(&entry) == key).then_some(entry))?;
        let mut partners = same_right.iter();
        for entry in same_left.iter() {
            let partner = if key.is_some() { partners.next().transpose()? } else { None };
            (self.sink)(Some(entry?), partner)?;
        }
        partners.try_for_each(|entry| (self.sink)(None, Some(entry?)))?;
        let left = left.filter_map(|entry| (left_key(&entry) != key).then_some(entry))?;
        let right = right.filter_map(|entry| (right_key(&entry) != key).then_some(entry))?;
        self.run(&left, &right, 0, 0)
    }
}

fn split<const N: usize>(
    spool: &Spool<N>,
    skip: usize,
    key: KeyOf<'_, N>,
    parts: u64,
    depth: u8,
) -> Result<Vec<Spool<N>>> {
    let mut writers: Vec<Writer<N>> = (0..parts).map(|_| Writer::default()).collect();
    for entry in spool.iter().skip(skip) {
        let entry = entry?;
        let mut hasher = DefaultHasher::new();
        (depth, key(&entry)).hash(&mut hasher);
        writers[(hasher.finish() % parts) as usize].push(&entry)?;
    }
    writers.into_iter().map(Writer::finish).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Value;
    use crate::rows::key_bytes;

    fn spool(keys: impl Iterator<Item = i64>, width: usize) -> Spool<1> {
        let mut writer = Writer::default();
        for key in keys {
            writer.push(&[vec![Value::Int(key), Value::Blob(vec![7; width])]]).unwrap();
        }
        writer.finish().unwrap()
    }

    /// How many entries were paired, left alone on the left, and left alone on the right.
    fn counts(left: &Spool<1>, right: &Spool<1>) -> [u32; 3] {
        let mut counts = [0; 3];
        let key = |[row]: &[Row; 1]| Some(key_bytes(row, &[0]));
        join(left, right, &key, &key, &mut |l, r| {
            match (l, r) {
                (Some([l]), Some([r])) => {
                    assert_eq!(l[0], r[0]);
                    counts[0] += 1;
                }
                (Some(_), None) => counts[1] += 1,
                _ => counts[2] += 1,
            }
            Ok(())
        })
        .unwrap();
        counts
    }

    #[test]
    fn duplicates_pair_off_one_to_one() {
        assert_eq!(counts(&spool([1, 2, 2, 2, 3].into_iter(), 0), &spool([1, 4, 2, 2].into_iter(), 0)), [3, 2, 1]);
    }

    #[test]
    fn sides_past_the_budget_are_split() {
        assert_eq!(counts(&spool(0..900, 0), &spool((100..1100).rev(), 16 << 10)), [800, 100, 200]);
    }

    #[test]
    fn one_key_past_the_budget_is_streamed() {
        let right = spool(std::iter::repeat_n(5, 1000), 16 << 10);
        assert_eq!(counts(&spool([1, 5, 5].into_iter(), 0), &right), [2, 1, 998]);
    }
}
