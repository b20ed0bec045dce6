# Runs one file of Redis's suites inside the suite's own framework, and records each outcome.
#
#   tclsh driver.tcl FRAMEWORK FILE FIRST_PORT PORT_COUNT ONLY [--config NAME VALUE]...
#
# `entries` holds a line for each listed test: its line in the list, its action and its subject.
# `results` gets a line for each event: its kind, a line of the list, a test's name and a detail.
# The exit status is 0 only if the file ran to its end.

namespace eval driver {
    variable options [lassign $::argv framework file first_port port_count only]
    variable results [open results w]
    # The tests that are under way, innermost last, each as its name and its entry's line.
    variable running {}
    variable entries {}

    set list [open entries]
    while {[gets $list line] >= 0} {
        lappend entries [split $line \t]
    }
    close $list
    fconfigure $results -buffering line
    fconfigure stdout -buffering line
}

proc driver::record {kind name {line 0} {detail {}}} {
    variable results
    puts $results [join [lmap part [list $kind $line $name $detail] {string map {\t " " \r " " \n \v} $part}] \t]
}

proc driver::matches {subject name} {
    string match [regsub -all {[][?\\]} $subject {\\&}] $name
}

# Whether to run a test. If so, the caller ends it with `leave`.
proc driver::enter {name} {
    variable entries
    variable only
    variable running
    if {![matches $only $name] && ![is_setup]} {return 0}
    set expected 0
    foreach entry $entries {
        lassign $entry line action subject
        if {$action eq "block" || ![matches $subject $name]} continue
        if {$action eq "skip"} {
            record listed $name $line
            return 0
        }
        set expected $line
    }
    lappend running [list $name $expected]
    record started $name
    return 1
}

proc driver::leave {} {
    variable running
    set running [lrange $running 0 end-1]
}

# Sentinel and cluster files all begin with the same included tests, which would pad the count.
proc driver::is_setup {} {
    string match */includes/* [info script]
}

proc driver::passed {} {
    variable running
    if {![is_setup]} {record passed {*}[lindex $running end]}
}

# Records a failure, and returns whether the list expects it.
proc driver::failed {detail} {
    variable running
    lassign [lindex [linsert $running 0 {"(outside any test)" 0}] end] name line
    record [expr {$line ? "listed" : "failed"}] $name $line $detail
    return $line
}

# Whether a block is listed. If so, each test written in it is recorded.
proc driver::skips_block {code} {
    variable entries
    foreach entry $entries {
        lassign $entry line action subject
        if {$action ne "block" || [string first $subject $code] < 0} continue
        foreach test [regexp -all -inline -line {^\s*test\s.*} $code] {
            record listed "[string trim $test] #[incr ::driver::skipped]" $line
        }
        return 1
    }
    return 0
}

proc driver::hook_unit_framework {} {
    proc ::test {name args} {
        if {![driver::enter $name]} return
        try {uplevel 1 [list suite_test $name {*}$args]} finally driver::leave
    }
    proc ::start_server {options args} {
        if {![driver::skips_block $args]} {uplevel 1 [list suite_start_server $options {*}$args]}
    }
    proc ::send_data_packet {channel status data {elapsed 0}} {
        switch $status {
            ok {driver::passed}
            err - exception {driver::failed $data}
        }
    }
    proc ::test_client_main {port} {
        set ::test_server_fd none
        # A test takes the launcher's port for one that is surely in use.
        set listener [socket -server list -myaddr 127.0.0.1 0]
        set ::test_server_port [lindex [fconfigure $listener -sockname] 2]
        execute_test_file $driver::file
    }
    return {test start_server send_data_packet test_client_main}
}

proc driver::hook_instances_framework {} {
    proc ::test {name code} {
        if {![driver::enter $name]} return
        try {
            uplevel 1 $code
        } on error {message details} {
            # Each test builds on the state that the last one left, so a failure ends the file.
            if {![driver::failed [dict get $details -errorinfo]]} {return -options $details $message}
        } on ok {} driver::passed finally driver::leave
    }
    proc ::parse_options {} {
        suite_parse_options
        set ::redis_base_port $driver::first_port
        set ::sentinel_base_port $driver::first_port
        set ::redis_port_count $driver::port_count
    }
    return {test parse_options}
}

if {$driver::framework eq "unit"} {
    set driver::hooked [driver::hook_unit_framework]
    set driver::script tests/test_helper.tcl
    set argv [list --client 0 --clients 1 --durable --ignore-encoding --config pidfile redis.pid \
        --baseport $driver::first_port --portcount $driver::port_count {*}$driver::options]
} else {
    set driver::hooked [driver::hook_instances_framework]
    set driver::script tests/$driver::framework/run.tcl
    set argv [list --dont-clean --single /[file tail $driver::file].tcl --config bind 127.0.0.1 \
        {*}$driver::options]
}

# The suite defines its procedures and calls them in the same script, so those that we replace are
# renamed as it defines them.
rename proc driver::define
driver::define ::proc {name parameters body} {
    if {$name in $::driver::hooked} {set name suite_$name}
    uplevel 1 [list ::driver::define $name $parameters $body]
}
source $driver::script
