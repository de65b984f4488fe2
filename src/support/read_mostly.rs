//! A lock for many readers, each of which writes only to a cache line of its own.
//!
//! Crossbeam's `ShardedLock` does the same job, but measurably slows both lookups and inserts.

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::time::Duration;
use std::{hint, thread};

use super::sync::lock;

/// Threads take the slots in turn, so only beyond this many do two share one.
const SLOTS: usize = 32;

/// The threads that have read any such lock.
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local!(static SLOT: Cell<usize> = const { Cell::new(usize::MAX) });

/// Two lines, since processors fetch them in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// Like `RwLock`, without poisoning. A thread that holds it must not take it again.
pub(crate) struct ReadMostly<T> {
    value: UnsafeCell<T>,
    is_wanted: AtomicBool,
    /// Held by a writer, and waited for by the readers that met it.
    writing: Padded<Mutex<()>>,
    readers: Box<[Padded<AtomicUsize>; SLOTS]>,
}

// SAFETY: it gives `&T` to several threads and `&mut T` to one, as `RwLock` does.
unsafe impl<T: Send + Sync> Sync for ReadMostly<T> {}

impl<T> RefUnwindSafe for ReadMostly<T> {}

impl<T> ReadMostly<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            value: value.into(),
            is_wanted: false.into(),
            writing: Padded::default(),
            readers: Box::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        let slot = &self.readers.get(SLOT.get()).unwrap_or_else(|| &self.readers[take_slot()]).0;
        // A writer raises its flag and then looks at the slots, so one of us sees the other.
        slot.fetch_add(1, Ordering::SeqCst);
        if self.is_wanted.load(Ordering::SeqCst) {
            self.let_writer_pass(slot);
        }
        ReadGuard { lock: self, slot }
    }

    #[cold]
    #[inline(never)]
    fn let_writer_pass(&self, slot: &AtomicUsize) {
        slot.fetch_sub(1, Ordering::Release);
        let _no_writer = lock(&self.writing.0);
        slot.fetch_add(1, Ordering::SeqCst);
    }

    #[inline]
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        let writing = WriteGuard { lock: self, _held: lock(&self.writing.0) };
        self.is_wanted.store(true, Ordering::SeqCst);
        for slot in self.used_slots() {
            // Most reads take nanoseconds, but one may go through a whole table.
            for round in (0_u32..).take_while(|_| slot.0.load(Ordering::SeqCst) != 0) {
                match round {
                    0..200 => hint::spin_loop(),
                    200..210 => thread::yield_now(),
                    _ => thread::sleep(Duration::from_micros(50)),
                }
            }
        }
        writing
    }

    /// Whether a writer would not have had to wait just now.
    pub(crate) fn is_free(&self) -> bool {
        !matches!(self.writing.0.try_lock(), Err(TryLockError::WouldBlock))
            && self.used_slots().all(|slot| slot.0.load(Ordering::SeqCst) == 0)
    }

    /// A thread that takes a slot after this has been asked sees the writer's flag.
    fn used_slots(&self) -> impl Iterator<Item = &Padded<AtomicUsize>> {
        self.readers.iter().take(THREADS.load(Ordering::SeqCst))
    }
}

#[cold]
fn take_slot() -> usize {
    SLOT.set(THREADS.fetch_add(1, Ordering::SeqCst) % SLOTS);
    SLOT.get()
}

pub(crate) struct ReadGuard<'a, T> {
    lock: &'a ReadMostly<T>,
    slot: &'a AtomicUsize,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the slot counts this reader, and no writer is handed out until it is zero.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.slot.fetch_sub(1, Ordering::Release);
    }
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a ReadMostly<T>,
    _held: MutexGuard<'a, ()>,
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: as for `deref_mut`.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the mutex keeps other writers out, earlier readers have left, and the flag turns
        // later ones away.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.is_wanted.store(false, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_reader_sees_half_a_write_and_no_write_is_lost() {
        let pair = ReadMostly::new((0_u32, 0_u32));
        thread::scope(|scope| {
            for _ in 0..SLOTS + 8 {
                scope.spawn(|| {
                    for _ in 0..200 {
                        let mut written = pair.write();
                        written.0 += 1;
                        thread::yield_now();
                        written.1 += 1;
                        drop(written);
                        let read = pair.read();
                        let first = hint::black_box(read.0);
                        thread::yield_now();
                        assert_eq!(first, read.1);
                    }
                });
            }
        });
        assert_eq!(pair.read().0, 200 * (SLOTS as u32 + 8));
    }
}
