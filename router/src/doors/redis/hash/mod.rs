//! Hashes. A hash is one entry, which a command reads whole, or edits as an update.
//!
//! | module | job |
//! |---|---|
//! | `fields` | a hash as bytes |
//! | `reads` | the commands that change nothing |
//! | `edits` | the others |

mod edits;
mod fields;
mod reads;

pub use edits::HashEdit;
pub use fields::Fields;
pub use reads::HashRead;
