//! Decides what a Redis or memcached connection may do. Its client signs in once, with a token as
//! the password, and the connection keeps the rights that this token gives.

use ringcache_common::program::token::Token;

/// The tokens that a port accepts.
#[derive(Clone)]
pub struct Access {
    /// The token of `--token-file`. Without it, clients may use keys before they sign in.
    pub token: Option<Token>,
    /// The token of `--admin-token-file`, or the same as `token` if that flag is not given.
    pub admin_token: Option<Token>,
}

/// What a connection may do. Each variant includes the rights of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rights {
    /// The client may only sign in.
    None,
    /// The client may read and write keys.
    Keys,
    /// The client may also empty a group, and list and close the connections of other clients.
    Admin,
}

impl Access {
    /// Whether the router has any token. `admin_token` is set whenever `token` is.
    pub fn has_tokens(&self) -> bool {
        self.admin_token.is_some()
    }

    /// Returns the rights of a client that has not signed in.
    pub fn initial_rights(&self) -> Rights {
        match (&self.token, &self.admin_token) {
            (Some(_), _) => Rights::None,
            (None, Some(_)) => Rights::Keys,
            (None, None) => Rights::Admin,
        }
    }

    /// Returns the rights that `password` gives, or `None` if it is neither token.
    pub fn sign_in(&self, password: &[u8]) -> Option<Rights> {
        let accepts_password =
            |token: &Option<Token>| token.as_ref().is_some_and(|token| token.accepts(password));
        if accepts_password(&self.admin_token) {
            Some(Rights::Admin)
        } else {
            accepts_password(&self.token).then_some(Rights::Keys)
        }
    }
}
