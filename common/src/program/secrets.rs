//! Reads tokens, certificates and private keys from files at start, and again on SIGHUP.

use super::process::Fatal;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;

/// A value that was read from files, and that [`Secrets::reload`] replaces. All clones share it.
pub struct Secret<T>(Arc<RwLock<Arc<T>>>);

impl<T> Secret<T> {
    /// Returns the current value.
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
/// Reads one secret's files again. Nothing changes until the returned `Install` is called.
type Reread = Box<dyn Fn() -> Result<Install, Fatal> + Send>;

/// All the secrets of a program, so that they can be read again together.
#[derive(Default)]
pub struct Secrets(Mutex<Vec<Reread>>);

impl Secrets {
    /// Makes a secret whose value comes from `read`, which is called now and at each
    /// [`Self::reload`].
    pub fn load<T: Send + Sync + 'static>(
        &self,
        read: impl Fn() -> Result<T, Fatal> + Send + 'static,
    ) -> Result<Secret<T>, Fatal> {
        let secret = Secret(Arc::new(RwLock::new(Arc::new(read()?))));
        let place = secret.clone();
        self.0.lock().push(Box::new(move || {
            let value = Arc::new(read()?);
            let place = place.clone();
            Ok(Box::new(move || *place.0.write() = value))
        }));
        Ok(secret)
    }

    /// Reads every file again, and logs the result. If any file is bad, every secret keeps its old
    /// value.
    pub fn reload(&self) {
        let installs: Result<Vec<Install>, Fatal> =
            self.0.lock().iter().map(|read| read()).collect();
        match installs {
            Ok(installs) => {
                installs.into_iter().for_each(|install| install());
                log::info!("SIGHUP: tokens and certificates were read again");
            }
            Err(cause) => log::error!("SIGHUP: the old tokens and certificates stay: {cause}"),
        }
    }
}
