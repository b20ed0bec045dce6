//! The commands that are generated, by family, in the notation of [`super::grammar`].

use super::Agreement::{self, Exact, Near, Scan, Shape, Unordered, UnorderedPairs};

type Family = &'static [(Agreement, &'static str)];

pub(super) const FAMILIES: &[Family] =
    &[KEYS, STRINGS, LISTS, HASHES, SETS, SORTED_SETS, SKETCHES_AND_PLACES, STREAMS, SCRIPTS];

const KEYS: Family = &[
    (Exact, "DEL $key"),
    (Exact, "UNLINK $key"),
    (Exact, "EXISTS {$key}"),
    (Exact, "TOUCH {$key}"),
    (Exact, "TYPE $key"),
    (Exact, "RENAME $key $key"),
    (Exact, "RENAMENX $list $list"),
    (Exact, "COPY $key $key [DB (0|1)] [REPLACE]"),
    (Exact, "MOVE $key (0|1)"),
    (Exact, "SELECT (0|0|0|1)"),
    (Exact, "SWAPDB 0 (0|1)"),
    (Exact, "(DBSIZE|DBSIZE|DBSIZE|(DBSIZE|FLUSHDB [SYNC|ASYNC]))"),
    (Unordered, "KEYS $pattern"),
    (Scan, "SCAN 0 COUNT 1000 [MATCH $pattern] [TYPE (string|list|zset|STREAM)]"),
    (Shape, "RANDOMKEY"),
    (Exact, "EXPIRE $key $seconds [NX|XX|GT|LT]"),
    (Exact, "PEXPIRE $key $millis [NX|XX|GT|LT|XX GT]"),
    (Exact, "EXPIREAT $key $unixtime [NX|XX|GT|LT]"),
    (Exact, "PEXPIREAT $key $unixmillis [NX|XX|GT|LT]"),
    (Exact, "PERSIST $key"),
    (Near, "(TTL|PTTL|EXPIRETIME|PEXPIRETIME) $key"),
    (
        Exact,
        "(SORT|SORT_RO) ($list|$set|$zset) [LIMIT $index $index] [ASC|DESC] [ALPHA] [GET #] [GET counter:*]",
    ),
    (Exact, "SORT ($list|$set|$zset) [BY counter:*|BY hash:*->m1] [DESC] [GET hash:*->m2] [STORE $list]"),
    // These keys are never sets, which have no order of their own.
    (Exact, "(RPUSH queue {$value}|SORT (queue|$lexset) BY nosort [LIMIT $index $index] [DESC])"),
    (Exact, "(ECHO $value|PING [$value]|UNWATCH|NOSUCHCOMMAND [{$int}])"),
    (Exact, "((PUBLISH|SPUBLISH) $member $value|PUBSUB (CHANNELS|NUMSUB $member|NUMPAT))"),
    (Exact, "CLIENT (SETNAME $member|GETNAME)"),
];

const STRINGS: Family = &[
    (
        Exact,
        "SET $string $value [NX|XX] [GET] [EX $seconds|PX $millis|EXAT $later|PXAT $latermillis|KEEPTTL]",
    ),
    (Exact, "SET $counter $int"),
    (Exact, "(DIGEST $string|DELEX $string [(IFEQ|IFNE) $value])"),
    (Exact, "MSETEX #{$string $value} [NX|XX] [EX $seconds|PXAT $latermillis|KEEPTTL]"),
    (Exact, "(SETNX|GETSET|APPEND) $string $value"),
    (Exact, "(SETEX $string $seconds|PSETEX $string $millis) $value"),
    (Exact, "(GET|GETDEL|STRLEN) ($string|$counter)"),
    (Exact, "GETEX $string [EX $seconds|PX $millis|EXAT $unixtime|PXAT $unixmillis|PERSIST]"),
    (Exact, "MGET {$key}"),
    (Exact, "(MSET|MSETNX) {$string $value}"),
    (Exact, "(GETRANGE|SUBSTR) $string $index $index"),
    (Exact, "SETRANGE $string $offset $value"),
    (Exact, "(INCR|DECR) $counter"),
    (Exact, "(INCRBY|DECRBY) $counter $int"),
    (Exact, "INCRBYFLOAT $counter $fraction"),
    (Exact, "LCS $string $string [LEN|IDX [MINMATCHLEN $count] [WITHMATCHLEN]]"),
    (Exact, "SETBIT $string $offset (0|1)"),
    (Exact, "GETBIT $string $offset"),
    (Exact, "BITCOUNT $string [$index $index [BYTE|BIT]]"),
    (Exact, "BITPOS $string (0|1) [$index [$index [BYTE|BIT]]]"),
    (Exact, "BITOP (AND|OR|XOR) $string {$string}"),
    (Exact, "BITOP NOT $string $string"),
    (
        Exact,
        "BITFIELD $string {[OVERFLOW (WRAP|SAT|FAIL)] (GET $bittype $offset|(SET|INCRBY) $bittype $offset $int)}",
    ),
    (Exact, "BITFIELD_RO $string {GET $bittype $offset}"),
];

const LISTS: Family = &[
    (Exact, "(LPUSH|RPUSH) $list {$value}"),
    (Exact, "(LPUSH|RPUSH) $list {$int}"),
    (Exact, "(LPUSHX|RPUSHX) $list {$value}"),
    (Exact, "(LPOP|RPOP) $list [$count]"),
    (Exact, "LLEN $list"),
    (Exact, "LINDEX $list $index"),
    (Exact, "LSET $list $index $value"),
    (Exact, "LRANGE $list $index $index"),
    (Exact, "LTRIM $list $index $index"),
    (Exact, "LINSERT $list (BEFORE|AFTER) $value $value"),
    (Exact, "LREM $list $index $value"),
    (Exact, "LPOS $list $value [RANK $index] [COUNT $count] [MAXLEN $count]"),
    (Exact, "LMOVE $list $list (LEFT|RIGHT) (LEFT|RIGHT)"),
    (Exact, "RPOPLPUSH $list $list"),
    (Exact, "LMPOP #{$list} (LEFT|RIGHT) [COUNT $count]"),
];

const HASHES: Family = &[
    (Exact, "(HSET|HSET|HMSET) $hash {$member $value}"),
    (Exact, "HSETNX $hash $member $value"),
    (Exact, "(HGET|HEXISTS|HSTRLEN) $hash $member"),
    (Exact, "(HMGET|HDEL) $hash {$member}"),
    (Exact, "HLEN $hash"),
    (Unordered, "(HKEYS|HVALS) $hash"),
    (UnorderedPairs, "HGETALL $hash"),
    (Exact, "HINCRBY $hash $member $int"),
    (Exact, "HINCRBYFLOAT $hash $member $fraction"),
    (Shape, "HRANDFIELD $hash [$index [WITHVALUES]]"),
    (Scan, "HSCAN $hash 0 COUNT 1000 [MATCH $pattern] [NOVALUES]"),
    (Exact, "(HEXPIRE $hash $seconds|HPEXPIRE $hash $millis) [NX|XX|GT|LT] FIELDS #{$member}"),
    (Exact, "(HEXPIREAT $hash $unixtime|HPEXPIREAT $hash $unixmillis) [NX|XX|GT|LT] FIELDS #{$member}"),
    (Near, "(HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME) $hash FIELDS #{$member}"),
    (Exact, "(HPERSIST|HGETDEL) $hash FIELDS #{$member}"),
    (
        Exact,
        "HGETEX $hash [EX $seconds|PX $millis|EXAT $unixtime|PXAT $unixmillis|PERSIST] FIELDS #{$member}",
    ),
    (Exact, "HSETEX $hash [FNX|FXX] [EX $seconds|PXAT $unixmillis|KEEPTTL] FIELDS #{$member $value}"),
];

const SETS: Family = &[
    (Exact, "SADD $set {$member}"),
    (Exact, "SADD $set {$int}"),
    (Exact, "(SREM|SMISMEMBER) $set {$member}"),
    (Exact, "SISMEMBER $set $member"),
    (Exact, "SCARD $set"),
    (Unordered, "SMEMBERS $set"),
    (Exact, "SMOVE $set $set $member"),
    (Shape, "SPOP $set [$count]"),
    (Shape, "SRANDMEMBER $set [$index]"),
    (Unordered, "(SINTER|SUNION|SDIFF) {$set}"),
    (Exact, "(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) $set {$set}"),
    (Exact, "SINTERCARD #{$set} [LIMIT $count]"),
    (Scan, "SSCAN $set 0 COUNT 1000 [MATCH $pattern]"),
];

const SORTED_SETS: Family = &[
    (Exact, "ZADD $zset {$score $member}"),
    (Exact, "ZADD $zset [NX|XX] [GT|LT] [CH] {$score $member}"),
    (Exact, "ZADD $zset [NX|XX] [GT|LT] INCR $score $member"),
    (Exact, "ZINCRBY $zset $score $member"),
    (Exact, "(ZREM|ZMSCORE) $zset {$member}"),
    (Exact, "ZSCORE $zset $member"),
    (Exact, "ZCARD $zset"),
    (Exact, "(ZRANK|ZREVRANK) $zset $member [WITHSCORE]"),
    (Exact, "(ZCOUNT|ZREMRANGEBYSCORE) $zset $scorebound $scorebound"),
    (Exact, "ZREMRANGEBYRANK $zset $index $index"),
    (Exact, "(ZRANGE|ZREVRANGE) $zset $index $index [WITHSCORES]"),
    (Exact, "ZRANGE $zset $scorebound $scorebound BYSCORE [REV] [LIMIT $index $index] [WITHSCORES]"),
    (
        Exact,
        "(ZRANGEBYSCORE|ZREVRANGEBYSCORE) $zset $scorebound $scorebound [WITHSCORES] [LIMIT $index $index]",
    ),
    (
        Exact,
        "ZRANGESTORE $zset $zset ($index $index|$scorebound $scorebound BYSCORE [LIMIT $count $index]) [REV]",
    ),
    (Exact, "(ZPOPMIN|ZPOPMAX) $zset [$count]"),
    (Exact, "ZMPOP #{$zset} (MIN|MAX) [COUNT $count]"),
    (Shape, "ZRANDMEMBER $zset [$index [WITHSCORES]]"),
    (Exact, "(ZUNION|ZINTER) #{($zset|$zset|$set)} [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]"),
    (
        Exact,
        "(ZUNIONSTORE|ZINTERSTORE) $zset 2 $zset ($zset|$set) [WEIGHTS $int $int] [AGGREGATE (SUM|MIN|MAX)]",
    ),
    (Exact, "ZDIFF #{($zset|$set)} [WITHSCORES]"),
    (Exact, "ZDIFFSTORE $zset #{$zset}"),
    (Exact, "ZINTERCARD #{($zset|$set)} [LIMIT $count]"),
    (Scan, "ZSCAN $zset 0 COUNT 1000 [MATCH $pattern]"),
    (Exact, "ZADD $lexset {0 $member}"),
    (Exact, "(ZLEXCOUNT|ZREMRANGEBYLEX) $lexset $lexbound $lexbound"),
    (Exact, "(ZRANGEBYLEX|ZREVRANGEBYLEX) $lexset $lexbound $lexbound [LIMIT $index $index]"),
    (Exact, "ZRANGE $lexset $lexbound $lexbound BYLEX [REV] [LIMIT $index $index]"),
];

const SKETCHES_AND_PLACES: Family = &[
    (Exact, "PFADD $hll [{$member}]"),
    (Exact, "PFCOUNT {$hll}"),
    (Exact, "PFMERGE $hll [{$hll}]"),
    (Exact, "GEOADD $geo [NX|XX] [CH] {$longitude $latitude $member}"),
    (Near, "GEOPOS $geo {$member}"),
    (Exact, "GEOHASH $geo {$member}"),
    (Exact, "GEODIST $geo $member $member [m|km|mi|ft]"),
    (
        Exact,
        "GEOSEARCH $geo FROMLONLAT $longitude $latitude BYRADIUS $offset km ASC [COUNT $count] [WITHDIST] [WITHHASH]",
    ),
    (Near, "GEOSEARCH $geo FROMMEMBER $member BYBOX $offset $offset mi DESC [WITHCOORD]"),
    (Exact, "GEOSEARCHSTORE $geo $geo FROMLONLAT $longitude $latitude BYRADIUS $offset km"),
    (Exact, "(GEORADIUS $geo $longitude $latitude|GEORADIUSBYMEMBER $geo $member) $offset km ASC [WITHDIST]"),
    (Exact, "(GEORADIUS_RO $geo $longitude $latitude|GEORADIUSBYMEMBER_RO $geo $member) $offset km DESC"),
    (Exact, "GEORADIUS $geo $longitude $latitude $offset km [COUNT $count] STORE $geo"),
];

const STREAMS: Family = &[
    (Exact, "XADD $stream $newid {$member $value}"),
    (Exact, "XADD $stream [NOMKSTREAM] [MAXLEN [=] $offset|MINID $id] $newid {$member $value}"),
    (Exact, "XLEN $stream"),
    (Exact, "XRANGE $stream (-|$idbound) (+|$idbound) [COUNT $count]"),
    (Exact, "XREVRANGE $stream (+|$idbound) (-|$idbound) [COUNT $count]"),
    (Exact, "XDEL $stream {$id}"),
    (Exact, "XTRIM $stream (MAXLEN $int|MINID $id)"),
    (Exact, "XREAD [COUNT $count] STREAMS ($stream ($id|$|+)|$stream $stream $id $id)"),
    (Exact, "XSETID $stream $id [ENTRIESADDED $offset] [MAXDELETEDID $id]"),
    (Exact, "XGROUP CREATE $stream $group (0|$|$id) [MKSTREAM] [ENTRIESREAD $count]"),
    (Exact, "XGROUP (SETID $stream $group (0|$|$id)|DESTROY $stream $group)"),
    (Exact, "XGROUP (CREATECONSUMER|DELCONSUMER) $stream $group $consumer"),
    (Exact, "XREADGROUP GROUP $group $consumer [COUNT $count] [NOACK] STREAMS $stream (>|>|0|$id)"),
    (Exact, "XACK $stream $group {$id}"),
    (Exact, "XPENDING $stream $group"),
    (Shape, "XPENDING $stream $group - + $offset [$consumer]"),
    (Exact, "XCLAIM $stream $group $consumer 0 {$id} [RETRYCOUNT $count] [FORCE] [JUSTID]"),
    (Exact, "XAUTOCLAIM $stream $group $consumer 0 (0|$id) [COUNT $count] [JUSTID]"),
    (Exact, "XINFO GROUPS $stream"),
    (Shape, "XINFO CONSUMERS $stream $group"),
];

const SCRIPTS: Family = &[
    (Exact, "(EVAL|EVAL|EVAL_RO) $script 1 ($counter|$list|$zset|$hash) $value"),
    (Exact, "(EVAL|EVAL|EVAL_RO) $script 1 ($counter|$list|$zset|$hash) $int"),
    (Exact, "EVAL $dumpandrestore 2 $key $key [REPLACE]"),
    (Exact, "SCRIPT LOAD $script"),
    (Exact, "FUNCTION (LOAD [REPLACE] $library|LOAD REPLACE $library|DELETE library)"),
    (Exact, "(FCALL|FCALL|FCALL_RO) function 1 ($counter|$list|$zset|$hash) $value"),
];

pub(super) const BLOCKING: Family = &[
    (Exact, "(BLPOP|BRPOP) {$list} 0.001"),
    (Exact, "BLMOVE $list $list (LEFT|RIGHT) (LEFT|RIGHT) 0.001"),
    (Exact, "BRPOPLPUSH $list $list 0.001"),
    (Exact, "BLMPOP 0.001 #{$list} (LEFT|RIGHT) [COUNT $count]"),
    (Exact, "(BZPOPMIN|BZPOPMAX) {$zset} 0.001"),
    (Exact, "BZMPOP 0.001 #{$zset} (MIN|MAX) [COUNT $count]"),
    (Exact, "XREAD BLOCK 1 STREAMS $stream ($id|$)"),
    (Exact, "XREADGROUP GROUP $group $consumer BLOCK 1 STREAMS $stream >"),
];
