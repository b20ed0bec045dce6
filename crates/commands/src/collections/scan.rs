//! HSCAN, SSCAN and ZSCAN.

use redoubt_resp::format_f64;

use super::element::{Detail, Named};
use super::hash::horizon;
use crate::keys::scan::{ScanOptions, cursor, write_cursor};
use crate::prelude::*;

pub(super) fn scan<T: Named>(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (cursor, now) = (cursor(args[2])?, horizon(cx));
    let Some(collection) = cx.read::<T>(args[1])? else {
        write_cursor(reply, 0);
        reply.array(0);
        return Ok(());
    };
    let mut with_details = T::CLASS != Class::SET;
    let options = ScanOptions::parse(&args[3..], |option, _| match option {
        "NOVALUES" if T::CLASS == Class::HASH => {
            with_details = false;
            Ok(())
        }
        "NOVALUES" => Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
        _ => Err(Error::SYNTAX),
    })?;
    let mut found = Vec::new();
    let next = collection.page(cursor, options.count, now, |element| {
        found.extend(options.matches(&element.name).then_some(element));
    });
    write_cursor(reply, next);
    reply.array(if with_details { found.len() * 2 } else { found.len() });
    for element in found {
        reply.bulk(element.name);
        match element.detail {
            Detail::Value(value) if with_details => reply.bulk(value),
            Detail::Score(score) => reply.bulk(format_f64(score)),
            _ => {}
        }
    }
    Ok(())
}
