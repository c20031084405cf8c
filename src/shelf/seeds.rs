//! The rows that a migration inserts itself: taken out on undo, and never doubled on return.

use super::mapping::ColumnMapping;
use super::merge::{Entry, Work};
use crate::Result;
use crate::engine::Row;
use crate::rows::{Image, Spool, UNSET, Writer, join, key_bytes, positions, project, sources};
use crate::schema::{Column, Key, Object};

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

fn is_automatic(column: &Column) -> bool {
    let default = column.default.as_deref().unwrap_or_default().to_lowercase();
    column.auto_increment || default.contains('(') || default.contains("current_")
}

/// The sets of columns by which a row that was inserted again is recognised, surest first.
fn likenesses(table: &Object, mapping: &ColumnMapping, seeded: &[&Key]) -> Vec<Vec<usize>> {
    let all: Vec<usize> = (0..mapping.now.len()).filter(|&c| Some(c) != mapping.row_id).collect();
    let column = |place: usize| table.column(&mapping.now[place]);
    let is_stable = |column: &Column| {
        let mut links = table.parts.iter().filter(|part| part.columns.contains(&column.name));

        match links.find_map(|part| part.references.as_ref()) {
            Some(parent) => !seeded.contains(&&parent.table),
            None => !is_automatic(column) && !column.holds_times_or_uuids(),
        }
    };
    let stable = all.iter().copied().filter(|&place| column(place).is_some_and(is_stable)).collect();
    let keys = table.keys().filter_map(|names| positions(&mapping.now, names));
    let (automatic, natural): (Vec<_>, Vec<_>) =
        keys.partition(|key| key.iter().any(|&c| column(c).is_some_and(is_automatic)));
    [all].into_iter().chain(natural).chain([stable]).chain(automatic).filter(|set| !set.is_empty()).collect()
}

/// What [`recognise`] makes of a table.
pub(super) struct Recognised {
    pub work: Work,
    /// The rows that count as the migration's own from now on.
    pub seeds: Spool<1>,
}

/// Matches the rows that a script has just inserted with those that it inserted the last time.
///
/// `earlier` has each of those as it was shelved, unless the user changed or deleted it, and as it
/// was inserted. A repeat gives way to that. After an edit it keeps its values and takes the old key.
pub(super) fn recognise(
    table: &Object,
    mapping: &ColumnMapping,
    work: &Work,
    mut earlier: Spool<2>,
    seeded: &[&Key],
    same_sql: bool,
) -> Result<Recognised> {
    let is_fresh = |[base, now, _]: &Entry| base.is_empty() && !now.is_empty();
    let mut fresh = work.filter_map(|entry| is_fresh(&entry).then_some(entry))?;
    let (mut out, mut seeds) = (Writer::default(), Writer::default());
    work.iter()
        .try_for_each(|entry| entry.and_then(|entry| if is_fresh(&entry) { Ok(()) } else { out.push(&entry) }))?;
    let automatic_key: Vec<bool> = (mapping.now.iter())
        .map(|name| table.keys().any(|key| key.contains(name)) && table.column(name).is_some_and(is_automatic))
        .collect();
    for places in likenesses(table, mapping, seeded) {
        if fresh.is_empty() || earlier.is_empty() {
            break;
        }
        let known = earlier.iter().next().transpose()?.map(|[_, seed]| seed).unwrap_or_default();
        let places: Vec<usize> = places.into_iter().filter(|&place| known[place] != UNSET).collect();
        let (mut still_fresh, mut unmatched) = (Writer::default(), Writer::default());
        let key = |row: &Row| (!places.is_empty()).then(|| key_bytes(row, &places));
        join(
            &fresh,
            &earlier,
            &|entry| key(&entry[1]),
            &|[_, seed]| key(seed),
            &mut |entry, old| match (entry, old) {
                (Some([base, now, _]), Some([shelved, seed])) => {
                    let blend = |old: &Row| -> Row {
                        let cells = old.iter().zip(&now).zip(&automatic_key);
                        cells
                            .map(|((old, new), &key)| if *old != UNSET && (same_sql || key) { old } else { new })
                            .cloned()
                            .collect()
                    };
                    seeds.push(&[blend(&seed)])?;
                    let want = blend(&shelved);
                    out.push(&[base, now, want])
                }
                (Some(entry), None) => still_fresh.push(&entry),
                (None, old) => old.map_or(Ok(()), |old| unmatched.push(&old)),
            },
        )?;
        (fresh, earlier) = (still_fresh.finish()?, unmatched.finish()?);
    }
    for entry in fresh.iter() {
        let entry = entry?;
        seeds.push(&[entry[1].clone()])?;
        out.push(&entry)?;
    }
    for old in earlier.iter() {
        let [shelved, seed] = old?;
        if same_sql || shelved.is_empty() {
            seeds.push(&[seed])?;
        }
        if same_sql && !shelved.is_empty() {
            out.push(&[Row::new(), Row::new(), shelved])?;
        }
    }
    Ok(Recognised { work: out.finish()?, seeds: seeds.finish()? })
}
