//! A seeded mutation fuzzer for everything that reads a user's text.
//!
//! `INSTEP_TEST_FUZZ=100` runs a hundred times the rounds, from another seed, and also looks for texts
//! whose time grows faster than their length. `INSTEP_TEST_CORPUS` names a folder of more `.sql` samples.

mod alter;
mod layouts;
mod splitter;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;

/// Makes texts by damaging samples.
struct Mutator {
    random: Rng,
    samples: Vec<String>,
    /// Pieces of the language, to put in.
    words: Vec<&'static str>,
}

impl Mutator {
    /// `words` has `|` between them.
    fn new(samples: &[&str], words: &'static str) -> Self {
        let samples = samples.iter().map(|sample| (*sample).to_owned()).collect();
        Self { random: Rng::with_seed(scale()), samples, words: words.split('|').collect() }
    }

    fn with_corpus(mut self) -> Self {
        let Some(folder) = std::env::var_os("INSTEP_TEST_CORPUS") else { return self };
        let files = instep::internals::migration::read_files(Path::new(&folder)).unwrap().into_iter();
        let texts =
            files.filter(|file| file.path.ends_with(".sql")).filter_map(|file| String::from_utf8(file.bytes).ok());
        let texts: Vec<String> = texts.map(|text| text[..text.floor_char_boundary(1500)].to_owned()).collect();
        // The samples here have the rare forms, so they keep half of the rounds.
        self.samples =
            self.samples.iter().cycle().take(texts.len().max(self.samples.len())).chain(&texts).cloned().collect();
        self
    }

    fn sample(&mut self) -> String {
        self.samples[self.random.usize(..self.samples.len())].clone()
    }

    /// A short stretch of `text`, which half of the time starts and ends at a space.
    fn stretch(&mut self, text: &str) -> std::ops::Range<usize> {
        let start = self.random.usize(..=text.len());
        let ends = [start, start + self.random.usize(..24)].map(|at| text.floor_char_boundary(at));
        let by_words = self.random.bool();
        let [start, end] =
            ends.map(|at| if by_words { text[at..].find(' ').map_or(text.len(), |far| at + far) } else { at });
        start..end
    }

    fn text(&mut self) -> String {
        let mut text = self.sample();
        for _ in 0..self.random.usize(1..4) {
            let (stretch, word) = (self.stretch(&text), self.words[self.random.usize(..self.words.len())]);
            match self.random.u8(..5) {
                0 => text.replace_range(stretch, ""),
                1 => text.replace_range(stretch, word),
                2 => {
                    let other = self.sample();
                    text.insert_str(stretch.start, &other[self.stretch(&other)]);
                }
                _ => text.insert_str(stretch.start, word),
            }
        }
        text
    }

    /// Checks `rounds` texts. `check` says whether a text was accepted, and both answers have to be common.
    fn run(&mut self, rounds: u64, check: impl Fn(&str) -> bool) {
        let (rounds, mut accepted) = (rounds * scale(), 0);
        for _ in 0..rounds {
            let text = self.text();
            accepted +=
                u64::from(catch_unwind(AssertUnwindSafe(|| check(&text))).unwrap_or_else(|_| panic!("on {text:?}")));
        }
        assert!((rounds / 50..rounds - rounds / 50).contains(&accepted), "{accepted} of {rounds} were accepted");
    }

    /// In a long run, repeats a stretch of some texts, and checks that eight times the text takes about eight times as long.
    fn pump(&mut self, read: impl Fn(&str)) {
        for _ in 0..(scale() - 1) * 5 {
            let text = self.text();
            let stretch = self.stretch(&text);
            let [head, part, tail] = [&text[..stretch.start], &text[stretch.clone()], &text[stretch.end..]];
            let time = |times: usize| {
                let (pumped, started) = ([head, &part.repeat(times), tail].concat(), Instant::now());
                read(&pumped);
                started.elapsed()
            };
            let is_slow =
                |_| time(2000).checked_sub(Duration::from_millis(100)).is_some_and(|long| long > time(250) * 24);
            assert!(!(0..5).all(is_slow), "slow on {head:?}, {part:?} repeated, {tail:?}");
        }
    }
}

fn scale() -> u64 {
    std::env::var("INSTEP_TEST_FUZZ").map_or(1, |times| times.parse().unwrap())
}
