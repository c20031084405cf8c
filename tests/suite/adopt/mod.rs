//! Taking up instep in a project that has its own tools and habits.

mod connections;
mod directory;
mod formats;
mod managers;
mod packaging;
mod tls;
mod tools;
mod worktrees;
