//! Who may do what on the Redis and memcached ports, where a client signs in once.

use ringcache_common::program::token::Token;

/// The tokens that a port knows.
#[derive(Clone)]
pub struct Access {
    pub token: Option<Token>,
    /// That of `--admin-token-file`, or else the other.
    pub admin_token: Option<Token>,
}

/// What a connection may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rights {
    /// Only sign in.
    None,
    Keys,
    /// Also empty a group, and see and close the connections of others.
    Admin,
}

impl Access {
    /// Whether there is any token to show.
    pub fn has_tokens(&self) -> bool {
        self.admin_token.is_some()
    }

    /// Those of a client that has not signed in.
    pub fn initial_rights(&self) -> Rights {
        match (&self.token, &self.admin_token) {
            (Some(_), _) => Rights::None,
            (None, Some(_)) => Rights::Keys,
            (None, None) => Rights::Admin,
        }
    }

    /// Those that `password` gives, if it is a token.
    pub fn sign_in(&self, password: &[u8]) -> Option<Rights> {
        let is =
            |token: &Option<Token>| token.as_ref().is_some_and(|token| token.accepts(password));
        if is(&self.admin_token) {
            Some(Rights::Admin)
        } else {
            is(&self.token).then_some(Rights::Keys)
        }
    }
}
