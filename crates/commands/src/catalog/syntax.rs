//! Turns a command's line of syntax into the tree of arguments that COMMAND DOCS gives.
//!
//! Upper case is a keyword, `[..]` is optional, `<..>` only groups, and `x [x ...]` repeats. Inside brackets
//! `|` separates sequences; outside, single words.

use redoubt_resp::Reply;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    form: Form,
    is_optional: bool,
    repeats: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Form {
    Word(&'static str),
    Sequence(Vec<Argument>),
    Choice(Vec<Argument>),
}

impl Argument {
    fn new(form: Form) -> Self {
        match form {
            Form::Sequence(mut parts) | Form::Choice(mut parts) if parts.len() == 1 => parts.remove(0),
            form => Self { form, is_optional: false, repeats: false },
        }
    }

    fn name(&self) -> String {
        match &self.form {
            Form::Word(word) => word.to_lowercase(),
            Form::Sequence(parts) | Form::Choice(parts) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
        }
    }
}

pub fn parse(mut text: &'static str) -> Vec<Argument> {
    let mut arguments = sequence(&mut text);
    while let Some(rest) = text.strip_prefix('|') {
        text = rest;
        let mut following = sequence(&mut text).into_iter();
        let mut choices = match arguments.pop() {
            Some(Argument { form: Form::Choice(choices), is_optional: false, .. }) => choices,
            first => first.into_iter().collect(),
        };
        choices.extend(following.next());
        arguments.push(Argument::new(Form::Choice(choices)));
        arguments.extend(following);
    }
    arguments
}

/// Reads arguments up to a `|`, a closing bracket or the end.
fn sequence(text: &mut &'static str) -> Vec<Argument> {
    let mut arguments = Vec::new();
    loop {
        *text = text.trim_start();
        match text.bytes().next() {
            None | Some(b'|' | b']' | b'>') => return arguments,
            Some(opening @ (b'[' | b'<')) => add_group(&mut arguments, alternatives(text), opening == b'['),
            Some(_) => {
                let (word, rest) = text.split_at(text.find([' ', '|', ']', '>']).unwrap_or(text.len()));
                *text = rest;
                arguments.push(Argument::new(Form::Word(word)));
            }
        }
    }
}

/// Reads from an opening bracket to its closing one.
fn alternatives(text: &mut &'static str) -> Vec<Vec<Argument>> {
    let mut alternatives = Vec::new();
    while alternatives.is_empty() || text.starts_with('|') {
        *text = &text[1..];
        alternatives.push(sequence(text));
    }
    *text = text.get(1..).unwrap_or_default();
    alternatives
}

fn add_group(arguments: &mut Vec<Argument>, mut alternatives: Vec<Vec<Argument>>, mut is_optional: bool) {
    let ellipsis =
        alternatives.last_mut().and_then(|last| last.pop_if(|argument| argument.form == Form::Word("...")));
    if ellipsis.is_some() && arguments.ends_with(&alternatives[0]) {
        arguments.truncate(arguments.len() - alternatives[0].len());
        is_optional = false;
    }
    let group = Argument::new(Form::Choice(
        alternatives.into_iter().map(|parts| Argument::new(Form::Sequence(parts))).collect(),
    ));
    arguments.push(Argument { is_optional, repeats: group.repeats || ellipsis.is_some(), ..group });
}

/// Writes the field `arguments` of a map.
pub fn write(reply: &mut Reply, arguments: &[Argument]) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let (kind, token, parts) = match &argument.form {
            Form::Word(word) if !word.contains(char::is_lowercase) => ("pure-token", Some(*word), None),
            Form::Word("key") => ("key", None, None),
            Form::Word(_) => ("string", None, None),
            Form::Sequence(parts) => ("block", None, Some(parts)),
            Form::Choice(parts) => ("oneof", None, Some(parts)),
        };
        let flags = [("optional", argument.is_optional), ("multiple", argument.repeats)];
        let flags: Vec<_> = flags.into_iter().filter_map(|(flag, applies)| applies.then_some(flag)).collect();
        reply.map(2 + usize::from(token.is_some() || parts.is_some()) + usize::from(!flags.is_empty()));
        ["name", &argument.name(), "type", kind].into_iter().for_each(|word| reply.bulk(word));
        token.into_iter().flat_map(|token| ["token", token]).for_each(|word| reply.bulk(word));
        if !flags.is_empty() {
            reply.bulk("flags");
            reply.set(flags.len());
            flags.into_iter().for_each(|flag| reply.simple(flag));
        }
        if let Some(parts) = parts {
            write(reply, parts);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(argument: &Argument) -> String {
        let join = |parts: &[Argument], between| {
            format!("({})", parts.iter().map(show).collect::<Vec<_>>().join(between))
        };
        let core = match &argument.form {
            Form::Word(word) => word.to_string(),
            Form::Sequence(parts) => join(parts, " "),
            Form::Choice(parts) => join(parts, "|"),
        };
        core + if argument.repeats { "+" } else { "" } + if argument.is_optional { "?" } else { "" }
    }

    #[test]
    fn the_notation_reads_as_a_tree() {
        for (syntax, tree) in [
            ("key value [key value ...]", "(key value)+"),
            ("key [NX|EX seconds] LEFT|RIGHT|UP timeout", "key (NX|(EX seconds))? (LEFT|RIGHT|UP) timeout"),
            ("[channel [channel ...]]", "channel+?"),
            ("<ON|PORT port> [GET pattern ...]", "(ON|(PORT port)) (GET pattern)+?"),
        ] {
            assert_eq!(parse(syntax).iter().map(show).collect::<Vec<_>>().join(" "), tree);
        }
    }
}
