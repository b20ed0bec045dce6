//! Draws a tree for a terminal. Colours are stripped on the way out where they are not wanted.

use anstyle::{AnsiColor, Style};

use crate::tree::{Member, SLOTS, Tree};

const BAR: u64 = 20;
const BOLD: Style = Style::new().bold();
const GOOD: Style = AnsiColor::Green.on_default();
const BUSY: Style = AnsiColor::Yellow.on_default();
const BAD: Style = AnsiColor::Red.on_default();
const HEADINGS: [&str; 7] = ["", "ROLE", "NODE", "ZONE", "KEYS", "MEMORY", "LAG"];

type Row = [String; HEADINGS.len()];

pub fn render(tree: &Tree) -> String {
    let style = match (tree.ready, tree.degraded) {
        (true, _) => GOOD,
        (_, true) => BAD,
        _ => BUSY,
    };
    let kind = tree.kind.resource().kind;
    let mut text =
        format!("{BOLD}{kind} {}{BOLD:#}  {style}{}{style:#}: {}\n", tree.name, tree.state, tree.message);
    if tree.slots_to_move > 0 {
        text += &format!(
            "Resharding  {} of the slots in place\n",
            bar(SLOTS.saturating_sub(tree.slots_to_move), SLOTS)
        );
    }
    if let Some((copied, total)) = tree.bootstrap.as_ref().and_then(|it| it.copied_bytes.zip(it.total_bytes))
    {
        text += &format!("Restoring  {} of {}\n", bar(copied, total), bytes(total));
    }
    if let Some(time) = tree.backup.as_ref().and_then(|it| it.last_success_time.as_ref()) {
        text += &format!("Last backup  {}\n", time.0);
    }

    let mut groups = Vec::from_iter(tree.shards.iter().map(|shard| {
        let slots = shard.slots.map(|slots| format!(", {slots} slots")).unwrap_or_default();
        (format!("shard {}{slots}", shard.shard), &shard.pods)
    }));
    groups.extend((!tree.sentinels.is_empty()).then(|| ("Sentinels".into(), &tree.sentinels)));
    let mut rows = vec![HEADINGS.map(String::from)];
    for (at, (title, members)) in groups.iter().enumerate() {
        let (branch, trunk) = if at + 1 == groups.len() { ("└─", "  ") } else { ("├─", "│ ") };
        rows.push(std::array::from_fn(
            |column| if column == 0 { format!("{branch} {title}") } else { String::new() },
        ));
        for (at, member) in members.iter().enumerate() {
            rows.push(row(
                format!("{trunk} {} {}", if at + 1 == members.len() { "└─" } else { "├─" }, member.name),
                member,
            ));
        }
    }
    text + &table(&rows)
}

fn row(first: String, member: &Member) -> Row {
    let limit = member.max_memory_bytes.map(|limit| format!(" of {}", bytes(limit))).unwrap_or_default();
    let cells = [
        Some(first),
        Some(member.role.into()),
        member.node.clone(),
        member.zone.clone(),
        member.keys.map(|keys| keys.to_string()),
        member.memory_bytes.map(|used| bytes(used) + &limit),
        member.sync_percent.map(|percent| bar(percent, 100)).or(member.lag_bytes.map(bytes)),
    ];
    cells.map(Option::unwrap_or_default)
}

fn table(rows: &[Row]) -> String {
    let widths: [usize; HEADINGS.len()] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &Row| {
        let cells = row.iter().zip(widths).enumerate().map(|(at, (cell, width))| {
            let style = match (at, cell.as_str()) {
                (1, "primary") => GOOD,
                (1, "syncing") => BUSY,
                (1, "unready") => BAD,
                _ => Style::new(),
            };
            format!("{style}{cell}{style:#}{}", " ".repeat(width + 2 - cell.chars().count()))
        });
        String::from_iter(cells).trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn bar(done: u64, total: u64) -> String {
    let percent = (100 * done / total.max(1)).min(100);
    let filled = percent * BAR / 100;
    format!("{}{} {percent}%", "█".repeat(filled as usize), "░".repeat((BAR - filled) as usize))
}

fn bytes(count: u64) -> String {
    match (count.max(1).ilog2() / 10).min(4) {
        0 => format!("{count} B"),
        power => format!(
            "{:.1} {}iB",
            count as f64 / (1u64 << (10 * power)) as f64,
            ["K", "M", "G", "T"][power as usize - 1]
        ),
    }
}

#[cfg(test)]
mod tests {
    use redoubt_operator::api::Kind;
    use serde_json::{from_value, json};

    use super::*;
    use crate::gauges::Gauges;
    use crate::session::Resource;

    #[test]
    fn a_cluster_that_reshards_and_syncs_shows_both_with_its_lag() {
        let status = json!({"shards": [{"shard": 0, "slots": 12288}, {"shard": 1, "slots": 4096}]});
        let object = json!({"metadata": {"name": "db"}, "spec": {"replicas": 2}, "status": status});
        let pod = |name: &str, shard: &str, role: Option<&str>, metrics: &str| {
            let labels = json!({"redoubt.dev/shard": shard, "redoubt.dev/role": role.unwrap_or_default()});
            let pod = json!({"metadata": {"name": name, "labels": labels}, "spec": {"nodeName": "n1", "containers": []}});
            (from_value(pod).unwrap(), Gauges(metrics.replace(", ", "\n")))
        };
        let pods = [
            pod(
                "a",
                "0",
                Some("primary"),
                "redis_memory_used_bytes 2097152, redis_master_repl_offset 5000, redis_db_keys{db=\"db0\"} 7, redis_db_keys_expiring{db=\"db0\"} 1",
            ),
            pod(
                "b",
                "0",
                Some("replica"),
                "redis_memory_used_bytes 900, redis_memory_max_bytes 1024, redis_master_repl_offset 4990",
            ),
            pod("c", "0", None, "redis_memory_used_bytes 1048576, redis_master_sync_in_progress 1"),
            pod("d", "1", None, ""),
        ];
        let tree = Tree::new(
            &Resource::new(Kind::Cluster, from_value(object).unwrap()),
            &pods,
            &[("n1".into(), "east".into())].into(),
        );
        let expected = "\
RedisCluster db  Unknown: the operator has not seen this spec yet
Resharding  ███████████████░░░░░ 75% of the slots in place
                         ROLE     NODE  ZONE  KEYS  MEMORY            LAG
├─ shard 0, 12288 slots
│  ├─ a                  primary  n1    east  7     2.0 MiB
│  ├─ b                  replica  n1    east  0     900 B of 1.0 KiB  10 B
│  └─ c                  syncing  n1    east  0     1.0 MiB           ██████████░░░░░░░░░░ 50%
└─ shard 1, 4096 slots
   └─ d                  unready  n1    east
";
        assert_eq!(anstream::adapter::strip_str(&render(&tree)).to_string(), expected);
    }
}
