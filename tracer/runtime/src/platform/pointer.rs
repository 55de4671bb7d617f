//! Pointers into the program's memory.
//!
//! The program vouches for those that it passes, as it would to the C library. A bad one faults, and
//! is reported as its crash. No reference outlives a call, since another fiber may write there.

use std::ffi::CStr;
use std::marker::PhantomData;

use c11trace_format::Span;

/// An address in the program, with the C type that it points to.
#[repr(transparent)]
pub struct Ptr<T = u8>(u64, PhantomData<fn() -> T>);

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

impl<T> PartialEq for Ptr<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Default for Ptr<T> {
    fn default() -> Self {
        Self::NULL
    }
}

impl<T> Ptr<T> {
    pub const NULL: Self = Self(0, PhantomData);

    /// # Safety
    /// Whatever is read or written by way of it must be memory that the program, the loader or the kernel
    /// has named for that, or that the caller owns.
    #[inline(always)]
    pub const unsafe fn at(address: u64) -> Self {
        Self(address, PhantomData)
    }

    /// The address of something of the runtime's, for the kernel or the library to use.
    #[inline(always)]
    pub fn to(place: &mut T) -> Self {
        Self(std::ptr::from_mut(place).expose_provenance() as u64, PhantomData)
    }

    #[inline(always)]
    pub fn to_slice(places: &mut [T]) -> Self {
        Self(places.as_mut_ptr().expose_provenance() as u64, PhantomData)
    }

    #[inline(always)]
    pub fn address(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn cast<U>(self) -> Ptr<U> {
        Ptr(self.0, PhantomData)
    }

    /// The element `count` places on.
    #[inline(always)]
    pub fn add(self, count: usize) -> Self {
        Self(self.0.wrapping_add((count * size_of::<T>()) as u64), PhantomData)
    }

    /// The field `offset` bytes in.
    #[inline(always)]
    pub fn field<U>(self, offset: usize) -> Ptr<U> {
        Ptr(self.0.wrapping_add(offset as u64), PhantomData)
    }

    /// The bytes of `count` elements.
    #[inline(always)]
    pub fn span(self, count: usize) -> Span {
        Span::new(self.0, count.saturating_mul(size_of::<T>()) as u64)
    }

    #[inline(always)]
    pub fn raw(self) -> *mut T {
        std::ptr::with_exposed_provenance_mut(self.0 as usize)
    }
}

impl<T: Copy> Ptr<T> {
    #[inline(always)]
    pub fn read(self) -> T {
        // SAFETY: see the module's comment.
        unsafe { self.raw().read_unaligned() }
    }

    #[inline(always)]
    pub fn write(self, value: T) {
        // SAFETY: see the module's comment.
        unsafe { self.raw().write_unaligned(value) }
    }

    /// Reads it, unless it is null.
    pub fn get(self) -> Option<T> {
        (!self.is_null()).then(|| self.read())
    }

    /// Writes it, unless it is null.
    pub fn set(self, value: T) {
        if !self.is_null() {
            self.write(value);
        }
    }

    #[inline(always)]
    pub fn update(self, change: impl FnOnce(&mut T)) {
        let mut value = self.read();
        change(&mut value);
        self.write(value);
    }

    pub fn to_vec(self, count: usize) -> Vec<T> {
        (0..count).map(|at| self.add(at).read()).collect()
    }

    #[inline]
    pub fn write_slice(self, values: &[T]) {
        self.copy_from(Ptr(values.as_ptr().expose_provenance() as u64, PhantomData), values.len());
    }

    /// `memmove`.
    #[inline]
    pub fn copy_from(self, source: Self, count: usize) {
        if count > 0 {
            // SAFETY: see the module's comment.
            unsafe { std::ptr::copy(source.raw(), self.raw(), count) }
        }
    }

    /// `memset`.
    #[inline]
    pub fn fill(self, byte: u8, count: usize) {
        if count > 0 {
            // SAFETY: see the module's comment.
            unsafe { self.raw().write_bytes(byte, count) }
        }
    }
}

impl Ptr<u8> {
    /// The length of the C string here, looking at no more than `limit` bytes.
    pub fn length(self, limit: usize) -> usize {
        // SAFETY: see the module's comment.
        unsafe { libc::strnlen(self.raw().cast(), limit.min(1 << 46)) }
    }

    /// A copy of the C string here, or nothing if this is null.
    pub fn c_bytes(self) -> Vec<u8> {
        if self.is_null() { Vec::new() } else { self.to_vec(self.length(usize::MAX)) }
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.c_bytes()).into_owned()
    }

    pub fn of_c_str(text: &CStr) -> Self {
        Self(text.as_ptr().expose_provenance() as u64, PhantomData)
    }
}

impl Ptr<Ptr> {
    /// The strings of a list that ends in a null pointer, such as `argv`.
    pub fn strings(self) -> impl Iterator<Item = Ptr> {
        (0..).map(move |at| self.add(at).read()).take_while(|string| !string.is_null())
    }
}

/// A buffer and its length, laid out as an `iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Piece(pub Ptr, pub usize);

const _: () = assert!(size_of::<Piece>() == size_of::<libc::iovec>());

/// A C structure with every byte 0.
pub trait Zeroed: Copy {
    fn zeroed() -> Self {
        // SAFETY: implemented only for C structures of integers and pointers.
        unsafe { std::mem::zeroed() }
    }
}

impl Zeroed for libc::stat {}
impl Zeroed for libc::sigaction {}
impl Zeroed for libc::siginfo_t {}
impl Zeroed for libc::ucontext_t {}
impl Zeroed for libc::pthread_attr_t {}
impl Zeroed for libc::Dl_info {}
impl Zeroed for libc::msghdr {}
impl Zeroed for libc::rusage {}
