//! Telling one build of the running program from another.
//!
//! The file alone cannot: it may be replaced while the program runs, and this code may be in a shared
//! library of an unchanged host. So the linker's id is read from the loaded image that holds this code.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::{env, process};

use super::Token;
use crate::support::sys;

impl Token {
    /// A token that changes whenever the running executable does, so that no value outlives the code
    /// that computed it. The first call makes one `stat`, and reads none of the file.
    ///
    /// It stays the same while the process runs, even if the file is replaced or removed. A copy that
    /// has another modification time gets another token. Where the build cannot be identified, each
    /// process gets its own.
    ///
    /// ```
    /// # use mtac::Token;
    /// // To depend on a setting as well:
    /// let token = Token::builder().part(Token::of_this_build().as_bytes()).part("--strict").build();
    /// ```
    pub fn of_this_build() -> Self {
        static TOKEN: OnceLock<Token> = OnceLock::new();
        *TOKEN.get_or_init(|| {
            // On Linux this link leads to the running file, whatever has become of its name.
            let path = if cfg!(target_os = "linux") {
                Ok("/proc/self/exe".into())
            } else {
                env::current_exe()
            };
            let file = path.and_then(|path| sys::stat(&path)).ok().map(|stat| stat.data);
            let token = Self::builder().part("mtac build 1");
            match (image::identify(), file) {
                // The size and time show an edit after linking.
                (Image::Identified(id), file) => {
                    let file = file.unwrap_or_default();
                    token.part(id).part(file.size.to_be_bytes()).part(file.mtime.to_be_bytes())
                }
                (Image::Executable, Some(file)) => token.part(file.to_bytes()),
                _ => token.part(RandomState::new().hash_one(process::id()).to_be_bytes()),
            }
            .build()
        })
    }
}

/// What is known of the loaded image that holds this code.
#[allow(dead_code, reason = "no system gives all three")]
enum Image {
    /// Bytes that include the id that its linker gave it.
    Identified(Vec<u8>),
    /// It has no id, but it is the file that the kernel started.
    Executable,
    Unknown,
}

#[cfg(target_os = "linux")]
mod image {
    use std::ffi::{c_int, c_void};
    use std::slice;

    use super::Image;

    pub(super) fn identify() -> Image {
        let mut image = Image::Unknown;
        // SAFETY: `visit` takes its last argument for an `Image`, which this is throughout the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut image).cast()) };
        image
    }

    /// Called with each loaded object, until it returns 1.
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        out: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes an object that stays loaded meanwhile, with this many headers.
        let (base, headers) = unsafe {
            let object = &*object;
            (object.dlpi_addr, slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()))
        };
        let segments = |kind| {
            let headers = headers.iter().filter(move |header| header.p_type == kind);
            headers.map(|header| {
                let start = base.wrapping_add(header.p_vaddr) as usize;
                start..start + header.p_memsz as usize
            })
        };
        let is_loaded =
            |address: usize| segments(libc::PT_LOAD).any(|range| range.contains(&address));
        if !is_loaded(identify as *const () as usize) {
            return 0;
        }
        let notes = segments(libc::PT_NOTE).filter(|range| is_loaded(range.start));
        // SAFETY: each lies in a loaded segment, and nothing writes to notes.
        let mut notes = notes
            .map(|range| unsafe { slice::from_raw_parts(range.start as *const u8, range.len()) });
        // The type NT_GNU_BUILD_ID and the owner, which stand right before the id.
        let label = [&3_u32.to_ne_bytes()[..], b"GNU\0"].concat();
        let id = notes.find(|notes| notes.windows(label.len()).any(|bytes| bytes == label));
        // SAFETY: the call takes no pointer.
        let [entry, loader] =
            [libc::AT_ENTRY, libc::AT_BASE].map(|kind| unsafe { libc::getauxval(kind) });
        // Under `ld.so PROGRAM` the kernel has loaded no interpreter, and the executable is ld.so.
        let is_started_by_kernel = loader != 0 || segments(libc::PT_INTERP).next().is_none();
        let image = match id {
            Some(id) => Image::Identified(id.to_vec()),
            None if is_loaded(entry as usize) && is_started_by_kernel => Image::Executable,
            None => Image::Unknown,
        };
        // SAFETY: `identify` passed a pointer to its `Image`.
        unsafe { *out.cast() = image };
        1
    }
}

#[cfg(all(target_vendor = "apple", target_pointer_width = "64"))]
mod image {
    use super::Image;

    /// The load commands hold a UUID, which the linker derives from the content.
    pub(super) fn identify() -> Image {
        const SIZE_OF_COMMANDS: usize = 5;
        unsafe extern "C" {
            /// The linker puts this at the `mach_header_64` of each image.
            static __dso_handle: [u32; 8];
        }
        let header = &raw const __dso_handle;
        // SAFETY: the header stays mapped and is never written, and its commands follow it directly.
        Image::Identified(unsafe {
            let commands = header.add(1).cast::<u8>();
            std::slice::from_raw_parts(commands, (*header)[SIZE_OF_COMMANDS] as usize).to_vec()
        })
    }
}

#[cfg(windows)]
mod image {
    use super::Image;

    /// The PE header holds the time of linking or a hash, the sizes of the code, and a checksum.
    pub(super) fn identify() -> Image {
        const PE_OFFSET_AT: usize = 0x3c;
        unsafe extern "C" {
            /// The linker puts this at the start of each image.
            static __ImageBase: u8;
        }
        let base = &raw const __ImageBase;
        // SAFETY: the loader has checked that the headers are there, and they stay mapped, unchanged.
        let header = unsafe {
            let start = base.add(PE_OFFSET_AT).cast::<u32>().read_unaligned() as usize;
            std::slice::from_raw_parts(base.add(start), 92)
        };
        // Between these is the load address, which the loader picks at random.
        Image::Identified([&header[..48], &header[56..]].concat())
    }
}

#[cfg(not(any(
    target_os = "linux",
    all(target_vendor = "apple", target_pointer_width = "64"),
    windows
)))]
mod image {
    pub(super) fn identify() -> super::Image {
        super::Image::Unknown
    }
}
