//! Tokens, certificates and keys: read from files at start, and again on SIGHUP.

use super::process::Fatal;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;

/// What was last read from some files. Clones share it.
pub struct Secret<T>(Arc<RwLock<Arc<T>>>);

impl<T> Secret<T> {
    /// Its value now.
    pub fn get(&self) -> Arc<T> {
        self.0.read().clone()
    }
}

impl<T> Clone for Secret<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// Puts a newly read value in place.
type Install = Box<dyn FnOnce()>;
type Reread = Box<dyn Fn() -> Result<Install, Fatal> + Send>;

/// All the secrets of a program.
#[derive(Default)]
pub struct Secrets(Mutex<Vec<Reread>>);

impl Secrets {
    /// Calls `read` now, and at each [`Self::reload`].
    pub fn load<T: Send + Sync + 'static>(
        &self,
        read: impl Fn() -> Result<T, Fatal> + Send + 'static,
    ) -> Result<Secret<T>, Fatal> {
        let secret = Secret(Arc::new(RwLock::new(Arc::new(read()?))));
        let place = secret.clone();
        self.0.lock().push(Box::new(move || {
            let (value, place) = (Arc::new(read()?), place.clone());
            Ok(Box::new(move || *place.0.write() = value))
        }));
        Ok(secret)
    }

    /// Reads every file again, and logs the result. If any is bad, all the old values stay.
    pub fn reload(&self) {
        let all: Result<Vec<Install>, Fatal> = self.0.lock().iter().map(|read| read()).collect();
        match all {
            Ok(all) => {
                all.into_iter().for_each(|install| install());
                log::info!("SIGHUP: tokens and certificates were read again");
            }
            Err(cause) => log::error!("SIGHUP: the old tokens and certificates stay: {cause}"),
        }
    }
}
