//! `math.random`, on POSIX's 48-bit generator, so that a seed gives the sequence that it gives in Redis.

use super::stack::Stack;
use super::vm::{Native, Raise};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

pub struct Generator(u64);

impl Default for Generator {
    fn default() -> Self {
        Self(fastrand::u64(..))
    }
}

impl Generator {
    /// A number from 0 up to, but not including, 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(stack: &mut Stack) -> Result<usize, Raise> {
    let fraction = stack.locals().borrow_mut().random.fraction();
    let bound = |at| stack.values().number(at).map(f64::trunc);
    let (low, high) = match stack.len() {
        0 => return stack.result(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(Raise::Argument(stack.len(), "interval is empty".into()));
    }
    stack.result((fraction * (high - low + 1.0)).floor() + low)
}

fn seed(stack: &mut Stack) -> Result<usize, Raise> {
    let seed = stack.values().number(1)? as i64 as u32;
    stack.locals().borrow_mut().random = Generator(u64::from(seed) << 16 | 0x330E);
    Ok(0)
}
