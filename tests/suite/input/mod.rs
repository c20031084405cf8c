//! Input as it really comes: files in any encoding, odd names, great sizes, and random damage.

mod files;
mod fuzz;
mod limits;
mod names;
mod seed;
