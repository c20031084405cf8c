//! The rows that a migration inserts itself: taken out on undo, and never doubled on return.

use std::collections::HashSet;

use super::keys::{Numbers, TableKeys};
use super::mapping::ColumnMapping;
use super::merge::Work;
use super::statements::is_automatic;
use crate::Result;
use crate::engine::Row;
use crate::rows::{Image, Spool, UNSET, Writer, digest, join, key_bytes, position, positions, project, sources};
use crate::schema::{Column, Object};

/// Joins seeds with the entries whose first row, laid out as `mapping.base`, still equals them.
fn find_untouched<const N: usize>(
    seeds: &Image,
    entries: &Spool<N>,
    mapping: &ColumnMapping,
    sink: &mut dyn FnMut(Option<[Row; N]>, Option<[Row; 1]>) -> Result<()>,
) -> Result<()> {
    let layout = sources(&seeds.columns, &mapping.base);
    let seeds = seeds.rows.filter_map(|[row]| Some([project(&row, &layout)]))?;
    let compared: Vec<usize> = (0..mapping.base.len()).filter(|&c| Some(c) != mapping.base_row_id).collect();
    let key = |row: &Row| (!row.is_empty()).then(|| key_bytes(row, &compared));
    join(entries, &seeds, &|entry| key(&entry[0]), &|[seed]| key(seed), sink)
}

/// Marks for removal the seeds that nobody has changed. Returns how many there are.
pub(super) fn remove(seeds: &Image, work: &Work, mapping: &ColumnMapping) -> Result<(Work, u64)> {
    let (mut out, mut removed) = (Writer::default(), 0);
    find_untouched(seeds, work, mapping, &mut |entry, seed| match (entry, seed) {
        (Some([base, now, _]), Some(_)) => {
            removed += u64::from(!now.is_empty());
            out.push(&[base, now, Row::new()])
        }
        (entry, _) => entry.map_or(Ok(()), |entry| out.push(&entry)),
    })?;
    Ok((out.finish()?, removed))
}

/// After an undo, parts the seeds from the user's rows. Returns the entries of a seeds item, and the other pairs.
/// A seed that a written down chose to leave is one no longer.
pub(super) fn separate(
    seeds: &Image,
    pairs: &Spool<2>,
    mapping: &ColumnMapping,
    down_decides: bool,
) -> Result<(Spool<2>, Spool<2>)> {
    let (mut kept, mut rest) = (Writer::default(), Writer::default());
    find_untouched(seeds, pairs, mapping, &mut |pair, seed| match (pair, seed) {
        (Some([base, now]), Some([seed])) if now.is_empty() => kept.push(&[base, seed]),
        (pair, seed) => {
            if let Some([seed]) = seed.filter(|_| pair.is_none() || !down_decides) {
                kept.push(&[Row::new(), seed])?;
            }
            pair.map_or(Ok(()), |pair| rest.push(&pair))
        }
    })?;
    Ok((kept.finish()?, rest.finish()?))
}

/// A test of whether a row, laid out as `mapping.base`, is one of the seeds as it was inserted.
pub(super) fn test(seeds: Option<&Image>, mapping: &ColumnMapping) -> Result<impl Fn(&Row) -> bool + use<>> {
    let compared: Vec<usize> = (0..mapping.base.len()).filter(|&c| Some(c) != mapping.base_row_id).collect();
    let mut digests = HashSet::new();
    for Image { columns, rows } in seeds.into_iter() {
        let layout = sources(columns, &mapping.base);
        for row in rows.iter() {
            digests.insert(digest(&project(&row?[0], &layout), &compared));
        }
    }
    Ok(move |row: &Row| digests.contains(&digest(row, &compared)))
}

/// The sets of columns by which a row that was inserted again is recognised, surest first.
/// A number that the engine gave says nothing, unless the run is a repeat.
fn likenesses(table: &Object, mapping: &ColumnMapping, is_repeat: bool) -> Vec<Vec<usize>> {
    let all: Vec<usize> = (0..mapping.now.len()).filter(|&c| Some(c) != mapping.row_id).collect();
    let column = |place: usize| table.column(&mapping.now[place]);
    let parent = |column: &Column| {
        table.parts.iter().filter(|part| part.columns.contains(&column.name)).find_map(|part| part.references.as_ref())
    };
    let is_link = |column: &Column| parent(column).is_some_and(|to| to.table != table.key);
    let is_stable = |column: &Column| {
        is_link(column) || parent(column).is_none() && !is_automatic(column) && !column.holds_times_or_uuids()
    };
    let those =
        |is: &dyn Fn(&Column) -> bool| all.iter().copied().filter(|&place| column(place).is_some_and(is)).collect();
    let keys = table.keys().filter_map(|names| positions(&mapping.now, names));
    let (automatic, natural): (Vec<_>, Vec<_>) =
        keys.partition(|key| key.iter().any(|&c| column(c).is_some_and(is_automatic)));
    let sets = [all.clone()].into_iter().chain(natural).chain([those(&is_stable), those(&is_link)]);
    sets.chain(automatic.into_iter().filter(|_| is_repeat)).filter(|set| !set.is_empty()).collect()
}

/// How the rows that a script has just inserted stand to those of an earlier run.
pub(super) struct Repeat<'a> {
    /// The same statements ran on the same rows.
    pub is_repeat: bool,
    /// The rows are written out in the script, so they come in the same order each time.
    pub are_listed: bool,
    /// Whether an earlier row that no new one matches comes back.
    pub returns: &'a dyn Fn(&Row) -> bool,
    /// For a new row that matches an earlier one, and a column: whether the earlier value stays.
    pub keeps_old: &'a dyn Fn(&Row, usize) -> bool,
    /// Whether a new row that matches none has to go.
    pub is_unwanted: &'a dyn Fn(&Row) -> bool,
    pub numbers: Option<Numbers>,
}

/// What [`recognise`] makes of a table.
pub(super) struct Recognised {
    pub work: Work,
    /// The rows that count as the migration's own from now on.
    pub seeds: Spool<1>,
}

/// Pairs the script's rows with earlier ones. Returns the row in the table, the row as it is wanted so far, and the
/// two rows of the earlier entry, of which either half may be empty.
fn pair(
    table: &Object,
    mapping: &ColumnMapping,
    mut fresh: Spool<2>,
    mut earlier: Spool<2>,
    repeat: &Repeat,
) -> Result<Spool<4>> {
    let mut pairs = Writer::default();
    for places in likenesses(table, mapping, repeat.is_repeat) {
        if fresh.is_empty() || earlier.is_empty() {
            break;
        }
        let known = earlier.iter().next().transpose()?.map(|[_, seed]| seed).unwrap_or_default();
        let places: Vec<usize> = places.into_iter().filter(|&place| known[place] != UNSET).collect();
        let (mut still_fresh, mut unmatched) = (Writer::default(), Writer::default());
        let key = |[_, row]: &[Row; 2]| (!places.is_empty()).then(|| key_bytes(row, &places));
        join(&fresh, &earlier, &key, &key, &mut |new, old| match (new, old) {
            (Some([now, want]), Some([shelved, seed])) => pairs.push(&[now, want, shelved, seed]),
            (Some(new), None) => still_fresh.push(&new),
            (None, old) => old.map_or(Ok(()), |old| unmatched.push(&old)),
        })?;
        (fresh, earlier) = (still_fresh.finish()?, unmatched.finish()?);
    }
    // A repeat inserts the same rows in the same order, whatever random values it gives them.
    if repeat.is_repeat && repeat.are_listed && fresh.len() == earlier.len() {
        for (new, old) in fresh.iter().zip(earlier.iter()) {
            let ([now, want], [shelved, seed]) = (new?, old?);
            pairs.push(&[now, want, shelved, seed])?;
        }
        return pairs.finish();
    }
    fresh.iter().try_for_each(|new| new.and_then(|[now, want]| pairs.push(&[now, want, Row::new(), Row::new()])))?;
    earlier
        .iter()
        .try_for_each(|old| old.and_then(|[shelved, seed]| pairs.push(&[Row::new(), Row::new(), shelved, seed])))?;
    pairs.finish()
}

/// Matches the rows that a script has just inserted with those that it inserted the last time, and notes in `keys`
/// what becomes of their keys.
///
/// `earlier` has each of those as it was shelved, unless the user changed or deleted it, and as it was inserted.
pub(super) fn recognise(
    table: &Object,
    mapping: &ColumnMapping,
    work: &Work,
    earlier: Spool<2>,
    mut repeat: Repeat,
    keys: &mut TableKeys,
) -> Result<Recognised> {
    let (mut fresh, mut out, mut seeds) = (Writer::default(), Writer::default(), Writer::default());
    for entry in work.iter() {
        match entry? {
            [base, now, want] if base.is_empty() && !now.is_empty() && !want.is_empty() => fresh.push(&[now, want])?,
            entry => out.push(&entry)?,
        }
    }
    let pairs = pair(table, mapping, fresh.finish()?, earlier, &repeat)?;
    // Whether an earlier row has its number back. The user's version of a row may be what stays under that number.
    let keeps_old = repeat.keeps_old;
    let keeps_number = |numbers: &Numbers, [_, want, shelved, seed]: &[Row; 4]| {
        let number = seed.get(numbers.place)?.as_int()?;
        let is_free = shelved.is_empty() || !numbers.staying.contains(&number);
        (is_free && (want.is_empty() || keeps_old(want, numbers.place))).then_some(number)
    };
    if let Some(numbers) = &mut repeat.numbers {
        for entry in pairs.iter() {
            let entry = entry?;
            let returns = !entry[0].is_empty() || (repeat.returns)(&entry[3]);
            numbers.reserved.extend(keeps_number(numbers, &entry).filter(|_| returns));
        }
    }
    for entry in pairs.iter() {
        let entry = entry?;
        let needs_number = repeat.numbers.as_mut().filter(|numbers| keeps_number(numbers, &entry).is_none());
        let [now, want, shelved, seed] = entry;
        if now.is_empty() {
            let returns = (repeat.returns)(&seed);
            for (name, map) in keys.iter_mut().filter(|_| !returns) {
                position(&mapping.now, name)
                    .and_then(|place| shelved.get(place))
                    .into_iter()
                    .for_each(|key| map.note_lost(key));
            }
            if returns || shelved.is_empty() {
                seeds.push(&[seed])?;
            }
            if returns && !shelved.is_empty() {
                out.push(&[Row::new(), Row::new(), shelved])?;
            }
            continue;
        }
        if seed.is_empty() && (repeat.is_unwanted)(&want) {
            out.push(&[Row::new(), now, Row::new()])?;
            continue;
        }
        let old = |place: usize| seed.get(place).filter(|old| **old != UNSET && keeps_old(&want, place));
        let mut row: Row = (0..want.len()).map(|place| old(place).unwrap_or(&want[place]).clone()).collect();
        if let Some(numbers) = needs_number {
            row[numbers.place] = numbers.free(&want[numbers.place]);
        }
        for (place, map) in keys.iter_mut().filter_map(|(name, map)| Some((position(&mapping.now, name)?, map))) {
            map.note(&now[place], shelved.get(place), &row[place]);
        }
        seeds.push(std::array::from_ref(&row))?;
        // What the user changed or deleted is not inserted again.
        out.push(&[Row::new(), now, if shelved.is_empty() && !seed.is_empty() { Row::new() } else { row }])?;
    }
    Ok(Recognised { work: out.finish()?, seeds: seeds.finish()? })
}
