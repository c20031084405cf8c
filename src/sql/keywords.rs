//! Words that the engines give a meaning of their own.

use std::collections::HashSet;
use std::sync::LazyLock;

use super::{Token, TokenKind};

/// Keywords that in practice never name a table or a column without quotes.
const RESERVED: &str = "all alter and any as asc between by case check collate column constraint create cross \
    current_date current_time current_timestamp current_user default delete desc distinct drop else except exists \
    false for foreign from full group having if ilike in inner insert intersect into is isnull join lateral left like \
    limit localtime localtimestamp natural not notnull null on only or order outer primary references returning right \
    select session_user set straight_join table then to true union unique update using values when where with";

/// Other keywords. They are names where a name has to stand.
const KEYWORDS: &str = "action add after array atomic auto_increment autoincrement before begin bigint bigserial \
    binary blob bool boolean bytea call cascade cast change char character charset comment commit concurrently \
    conflict continue cursor data database date datetime decimal declare deferrable deferred definer delimiter \
    deterministic do domain double duplicate each elseif elsif end engine enum event exception execute extension \
    float force function generated grant identity ignore immediate immutable index indexed initially instead int \
    integer interval json jsonb key language loop materialized modify new no nothing notice numeric of offset old \
    over owner partition perform plpgsql policy pragma precision procedure raise real recursive rename replace \
    restrict return returns revoke rollback row rows rule schema security sequence serial smallint sql stable start \
    statement stored strict temp temporary text time timestamp timestamptz tinyint transaction trigger truncate type \
    unsigned use uuid value varchar varying view virtual volatile while without zone";

/// Built-in functions that change nothing, and the types and keywords that a parenthesis can follow.
const BUILTINS: &str = "abs against age array array_agg array_append array_cat array_length array_position \
    array_remove array_replace array_to_string ascii avg bin_to_uuid binary bit bool_and bool_or btrim cardinality \
    cast ceil ceiling char char_length character chr clock_timestamp coalesce concat concat_ws conflict conv convert \
    convert_from convert_to convert_tz count crypt cube curdate current_database current_schema current_setting \
    currval curtime database date date_add date_format date_part date_sub date_trunc datediff datetime day decimal \
    decode dense_rank digest elseif elsif encode enum every extract field filter find_in_set first_value float floor \
    format from_unixtime gen_random_bytes gen_random_uuid gen_salt generate_series greatest group_concat hex ifnull \
    index initcap instr int interval json_agg json_array json_arrayagg json_build_array json_build_object \
    json_contains json_extract json_object json_remove json_set json_unquote json_valid json_value jsonb_agg \
    jsonb_array_elements jsonb_array_elements_text jsonb_array_length jsonb_build_array jsonb_build_object \
    jsonb_each jsonb_each_text jsonb_object_agg jsonb_object_keys jsonb_set jsonb_strip_nulls jsonb_typeof key lag \
    last_insert_id last_value lcase lead least length locate lower lpad ltrim make_interval match materialized max \
    md5 min mod month now nullif numeric octet_length over overlay partition pg_get_serial_sequence pg_notify \
    pg_sleep plainto_tsquery position power quote_ident quote_literal rand random rank regexp_match regexp_matches \
    regexp_replace regexp_split_to_array regexp_split_to_table regexp_substr repeat replace return reverse rollup \
    round row row_count row_number row_to_json rpad rtrim setweight sha1 sha2 sha256 sleep some split_part sqrt \
    starts_with statement_timestamp str_to_date string_agg string_to_array strpos substr substring substring_index \
    sum sysdate time timestamp timestampdiff timestamptz timezone to_char to_date to_json to_jsonb to_number \
    to_regclass to_timestamp to_tsquery to_tsvector transaction_timestamp translate trim trunc ucase unhex \
    unix_timestamp unnest upper utc_timestamp uuid uuid_generate_v4 uuid_to_bin value varchar varying version while \
    year zone";

fn set(words: &'static str) -> HashSet<&'static str> {
    words.split(' ').collect()
}

fn reserves(word: &str) -> bool {
    static SET: LazyLock<HashSet<&str>> = LazyLock::new(|| set(RESERVED));
    SET.contains(word)
}

pub(super) fn is_reserved(token: &Token) -> bool {
    token.kind == TokenKind::Word && reserves(&token.text.to_ascii_lowercase())
}

/// Whether the lower-case `word` is a keyword that can also be a name.
pub(super) fn is_keyword(word: &str) -> bool {
    static SET: LazyLock<HashSet<&str>> = LazyLock::new(|| set(KEYWORDS));
    SET.contains(word)
}

/// Whether a parenthesis after the lower-case `word` calls none of the user's code.
pub(super) fn is_builtin(word: &str) -> bool {
    static SET: LazyLock<HashSet<&str>> = LazyLock::new(|| set(BUILTINS));
    SET.contains(word) || reserves(word)
}

/// Whether the lower-case `function` runs SQL, or changes a table, that it is given as a string.
pub(super) fn runs_sql_text(function: &str) -> bool {
    ["dblink", "query_to_xml", "addgeometrycolumn", "dropgeometry", "updategeometrysrid", "drop_chunks"]
        .iter()
        .any(|start| function.starts_with(start))
}
