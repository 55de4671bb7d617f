//! Spells advice as the language of the source would.

use c11trace_format::Order;

use crate::report::Stack;

/// The language of some place in a program. One program may have both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    /// Or C++.
    C,
    /// Rust.
    Rust,
}

impl Language {
    /// That of a source file.
    pub fn of_file(file: &str) -> Self {
        if file.ends_with(".rs") { Self::Rust } else { Self::C }
    }

    /// That of the frame which a report shows.
    pub fn of(stack: &Stack) -> Self {
        stack.user_frame().map_or(Self::C, |frame| Self::of_file(&frame.file))
    }

    /// An order within a sentence.
    pub fn order(self, order: Order) -> &'static str {
        match (self, order) {
            (Self::C, _) => order.name(),
            (Self::Rust, Order::Relaxed) => "Ordering::Relaxed",
            (Self::Rust, Order::Acquire) => "Ordering::Acquire",
            (Self::Rust, Order::Release) => "Ordering::Release",
            (Self::Rust, Order::AcqRel) => "Ordering::AcqRel",
            (Self::Rust, Order::SeqCst) => "Ordering::SeqCst",
        }
    }

    /// A fence within a sentence.
    pub fn fence(self, order: Order) -> String {
        match (self, order) {
            (Self::C, Order::Acquire | Order::AcqRel) => format!("an {} fence", order.name()),
            (Self::C, _) => format!("a {} fence", order.name()),
            (Self::Rust, _) => self.fence_as_code(order),
        }
    }

    /// An order as it is typed.
    pub fn order_as_code(self, order: Order) -> String {
        match self {
            Self::C => format!("memory_order_{}", order.name()),
            Self::Rust => self.order(order).to_owned(),
        }
    }

    /// A fence as it is typed.
    pub fn fence_as_code(self, order: Order) -> String {
        let function = if self == Self::C { "atomic_thread_fence" } else { "fence" };
        format!("{function}({})", self.order_as_code(order))
    }
}
