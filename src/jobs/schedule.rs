//! When backups are due.

use croner::Cron;
use k8s_openapi::jiff::Timestamp;

#[derive(Clone, Debug)]
pub struct Schedule(Cron);

impl Schedule {
    pub fn parse(text: &str) -> Result<Schedule, String> {
        let mistake = |cause: String| {
            format!("backup.schedule: {text:?} {cause}; set it to something like \"0 3 * * *\"")
        };
        let schedule =
            Schedule(text.parse().map_err(|error| mistake(format!("is not a cron expression ({error})")))?);
        schedule.latest(Timestamp::now()).map(|_| schedule).ok_or_else(|| mistake("never comes round".into()))
    }

    /// The last of its times up to `now`. Of several that were missed, only this one is made up for.
    pub fn latest(&self, now: Timestamp) -> Option<Timestamp> {
        let now = chrono::DateTime::from_timestamp(now.as_second(), 0)?;
        Timestamp::from_second(self.0.find_previous_occurrence(&now, true).ok()?.timestamp()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_time_is_in_utc_and_includes_now() {
        for (text, now, latest) in [
            ("0 3 * * *", "2026-03-29T02:59:59Z", "2026-03-28T03:00:00Z"),
            ("0 3 * * *", "2026-03-29T03:00:00Z", "2026-03-29T03:00:00Z"),
            ("@hourly", "2026-03-29T03:10:00Z", "2026-03-29T03:00:00Z"),
        ] {
            assert_eq!(
                Schedule::parse(text).unwrap().latest(now.parse().unwrap()),
                latest.parse().ok(),
                "{text}"
            );
        }
    }

    #[test]
    fn a_bad_schedule_is_named() {
        for text in ["", "nightly", "61 * * * *", "0 0 30 2 *"] {
            assert!(Schedule::parse(text).unwrap_err().starts_with("backup.schedule"), "{text}");
        }
    }
}
