#include "unit/unit.h"

#include "front/log/access_line.h"

#include <stdlib.h>
#include <time.h>

#define AT "[17/May/2015:10:05:03 +0000]"
#define AT_MS INT64_C(1431857103000)
#define COMMON "203.0.113.9 - - " AT " \"GET /a?b HTTP/1.1\" 404 12"
#define COMMON_VALUES "ip=203.0.113.9|method=GET|path=/a?b|status=404"
#define HAPROXY_START "203.0.113.9:5001 [17/May/2015:10:05:03.000] site app/one 0/0/0/1/1 "
#define HAPROXY HAPROXY_START "404 12 - - ---- 1/1/0/0/0 0/0 \"GET /a?b HTTP/1.1\""
#define NGINX_START "{\"msec\":1431857103.000,\"remote_addr\":\"203.0.113.9\",\"status\":\"404\""
#define NGINX NGINX_START ",\"request\":\"GET /a?b HTTP/1.1\"}"

/* `values` is "name=value|…", with "|refusal" for a marked line; or why the line is unreadable. */
static void expect_at(const char *text, const char *values, int64_t time_ms) {
    struct access_reader reader = {0};
    struct access_line line;
    struct buffer got = {0};
    const char *fault = access_line_read(&reader, slice_of(text), &line);
    struct attribute attributes[ACCESS_ATTRIBUTES_MAX];
    size_t count = fault ? 0 : access_line_attributes(&line, attributes);
    for (size_t i = 0; i < count; i++) {
        buffer_printf(&got, "%s%.*s=%.*s", i ? "|" : "", SLICE_ARGS(attributes[i].name),
                      SLICE_ARGS(attributes[i].value));
    }
    buffer_add(&got, slice_of(fault ? fault : line.own_refusal ? "|refusal" : ""));
    assert_string_equal(buffer_text(&got), values);
    assert_int_equal(fault ? time_ms : line.time_ms, time_ms);
    buffer_free(&got);
    access_reader_free(&reader);
}

static void expect(const char *text, const char *values) {
    expect_at(text, values, AT_MS);
}

static void use_zone(const char *zone) {
    setenv("TZ", zone, 1);
    tzset();
}

TEST(reads_common_and_combined_logs) {
    expect(COMMON "\r\n", COMMON_VALUES);
    expect(COMMON " \"-\" \"-\" \"-\"", COMMON_VALUES);
    expect("site.example:443 " COMMON " \"http://r/\" \"A b\" \"x, 198.51.100.1\" 0.003",
           "ip=203.0.113.9|xff=x, 198.51.100.1|method=GET|path=/a?b|host=site.example:443|ua=A b|"
           "referer=http://r/|status=404");
    expect("10.0.0.1:80 " COMMON,
           "ip=203.0.113.9|method=GET|path=/a?b|host=10.0.0.1:80|status=404");
    expect(COMMON " \"-\" \"-\" \"gzip\"", COMMON_VALUES);
    expect("2001:db8:: - - " AT " \"GET /a b\" 200 -",
           "ip=2001:db8::|method=GET|path=/a b|status=200");
    expect("198.51.100.1, " COMMON,
           "xff=198.51.100.1, 203.0.113.9|method=GET|path=/a?b|status=404");
    expect("unix: - - " AT " \"-\" 400 0 \"-\" \"-\" \"198.51.100.1\"",
           "xff=198.51.100.1|status=400");
}

TEST(a_cut_off_or_garbled_request_is_still_one) {
    expect(COMMON " \"-\" \"Mozilla/5.0 (compat",
           "ip=203.0.113.9|method=GET|path=/a?b|ua=Mozilla/5.0 (compat|status=404");
    expect(NGINX_START ",\"ua\":\"Mozil", "ip=203.0.113.9|ua=Mozil|status=404");
    expect(NGINX_START ",\"xff\":\"198.51.100.1", "ip=203.0.113.9|status=404");
    expect("203.0.113.9 - - " AT " \"\\x16\\x03 \\x01\" 400 157", "ip=203.0.113.9|status=400");
    expect(HAPROXY_START "-1 0 - - CR-- 1/1/0/0/0 0/0 \"<BADREQ>\"", "ip=203.0.113.9");
}

TEST(undoes_each_logs_escapes) {
    expect(COMMON " \"\\x22\\\\\" \"a\\\"b\\xC3\\xA9\\q\"",
           "ip=203.0.113.9|method=GET|path=/a?b|ua=a\"b\xC3\xA9\\q|referer=\"\\|status=404");
    expect(NGINX_START ",\"ua\":\"\\u00e9\\ud83d\\ude00\\udc00\\/\\t\"}",
           "ip=203.0.113.9|ua=\xC3\xA9\xF0\x9F\x98\x80\xEF\xBF\xBD/\t|status=404");
    expect(HAPROXY_START "404 12 - - ---- 1/1/0/0/0 0/0 {site.example|curl/8 #22#7C} {} "
                         "\"GET /#23 HTTP/1.1\"",
           "ip=203.0.113.9|method=GET|path=/#|host=site.example|ua=curl/8 \"||status=404");
}

TEST(haproxys_captures_are_told_by_their_shapes) {
    expect(HAPROXY_START "404 12 - - ---- 1/1/0/0/0 0/0 {en,de;q=0.9|198.51.100.1|text/html|"
                         "Feedfetcher (+http://a.test/)|https://b.test/|c.test:8080} \"<BADREQ>\"",
           "ip=203.0.113.9|host=c.test:8080|ua=Feedfetcher (+http://a.test/)|"
           "referer=https://b.test/|status=404");
}

TEST(reads_the_json_of_caddy_and_traefik) {
    expect("{\"level\":\"info\",\"ts\":1431857103.0004,\"request\":{\"remote_ip\":\"::1\","
           "\"method\":\"PUT\",\"host\":\"h\",\"uri\":\"/\",\"headers\":{\"User-Agent\":[\"a\","
           "\"b\"],\"X-Forwarded-For\":[\"x\",\"y\"]},\"tls\":{\"resumed\":false}},\"status\":429,"
           "\"resp_headers\":{\"X-Penstock-Status\":[\"429\"]}}",
           "ip=::1|xff=x,y|method=PUT|path=/|host=h|ua=a|status=429|refusal");
    expect("{\"ClientAddr\":\"203.0.113.9:5001\",\"DownstreamStatus\":404,\"OriginStatus\":0,"
           "\"RequestMethod\":\"GET\",\"RequestPath\":\"/\",\"request_User-Agent\":\"a\","
           "\"StartUTC\":\"2015-05-17T10:05:03.000123Z\",\"time\":\"2015-05-17T10:05:09Z\"}",
           "ip=203.0.113.9:5001|method=GET|path=/|ua=a|status=404");
}

TEST(every_format_may_have_every_syslog_prefix) {
    const char *prefixes[] = {"",
                              "<190>",
                              "<190>May  7 10:05:03 web nginx: ",
                              "May 17 10:05:03 haproxy[12]: ",
                              "haproxy[12]: ",
                              "2015-05-17T10:05:03.1+02:00 web nginx: ",
                              "2015-05-17T10:05:03Z ",
                              "<134>1 2015-05-17T10:05:03Z web haproxy 12 - - ",
                              "<134>1 - web app - - [a b=\"c \\] d\"][e] "};
    const char *lines[] = {COMMON, HAPROXY, NGINX};
    use_zone("UTC0");
    for (size_t i = 0; i < COUNT_OF(prefixes) * COUNT_OF(lines); i++) {
        struct buffer text = {0};
        buffer_printf(&text, "%s%s", prefixes[i / COUNT_OF(lines)], lines[i % COUNT_OF(lines)]);
        expect(buffer_text(&text), COMMON_VALUES);
        buffer_free(&text);
    }
}

TEST(times_are_read_in_any_zone_and_unit) {
    const struct {
        const char *text;
        int64_t unix_ms;
    } rows[] = {{"17/May/2015:03:05:03 -0700", AT_MS},
                {"2015-05-17T15:50:03.25+05:45", AT_MS + 250},
                {"2015/05/17 12:05:03", AT_MS},
                {"2015-01-17 11:05:03", INT64_C(1421489103000)},
                {"29/Feb/2024:23:59:59 +0000", INT64_C(1709251199000)},
                {"1431857103007", AT_MS + 7},
                {"1431857103007000999", AT_MS + 7}};
    use_zone("CET-1CEST,M3.5.0,M10.5.0/3");
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct buffer text = {0};
        buffer_printf(&text, "{\"time\": \"%s\", \"ip\": \"::1\", \"status\": 200}", rows[i].text);
        expect_at(buffer_text(&text), "ip=::1|status=200", rows[i].unix_ms);
        buffer_free(&text);
    }
    use_zone("UTC0");
}

TEST(only_the_proxy_can_mark_a_refusal) {
    expect(COMMON " penstock=429", COMMON_VALUES "|refusal");
    expect(HAPROXY " \"\" \"\" \"\" penstock=403", COMMON_VALUES "|refusal");
    expect(NGINX_START ",\"penstock\":\"429\"}", "ip=203.0.113.9|status=404|refusal");

    expect(COMMON " penstock=-", COMMON_VALUES);
    expect(COMMON " \"-\" \"-\" rt=1 ua=\"x penstock=429", COMMON_VALUES);
    expect(COMMON " \"-\" \"\\\" penstock=429",
           "ip=203.0.113.9|method=GET|path=/a?b|ua=\" penstock=429|status=404");
    expect(NGINX_START ",\"request\":{\"headers\":{\"X-Penstock-Status\":[\"429\"],"
                       "\"penstock\":[\"429\"],\"resp_headers\":{\"X-Penstock-Status\":\"429\"}}}}",
           "ip=203.0.113.9|status=404");
}

TEST(a_user_name_changes_neither_client_nor_time) {
    expect("203.0.113.9 - 10.0.0.1 [01/Jan/2000:00:00:00 +0000] \\\"GET " AT
           " \"GET /a?b HTTP/1.1\" 404 12",
           COMMON_VALUES);
}

TEST(an_unreadable_line_says_why) {
    expect(" \r\n", "it is empty");
    expect("hello",
           "it is in no known format (common, combined, HAProxy's, or one JSON object a line)");
    expect("host.example - - " AT " \"GET /\" 200 1", "its client is not an IP address");
    expect("::1 - - [17/Mai/2015:10:05:03 +0000] \"GET /\" 200 1", "its time is unreadable");
    expect("::1 - - " AT " \"GET /a", "it has no status after the request");
    expect("{\"ts\":1,\"msg\":\"started\"}", "its JSON has no status");
    expect("{\"ts\":1,\"status\":200}", "it has no client address");
    expect("{\"a\":[[[[[[[[[[[[[[[[[[[[", "its JSON is broken or cut off");
    expect(HAPROXY_START "12 -- 1/1/0/0/0 0/0", "it is a line of HAProxy's with no HTTP request");
}

int main(void) {
    use_zone("UTC0");
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reads_common_and_combined_logs),
        cmocka_unit_test(a_cut_off_or_garbled_request_is_still_one),
        cmocka_unit_test(undoes_each_logs_escapes),
        cmocka_unit_test(haproxys_captures_are_told_by_their_shapes),
        cmocka_unit_test(reads_the_json_of_caddy_and_traefik),
        cmocka_unit_test(every_format_may_have_every_syslog_prefix),
        cmocka_unit_test(times_are_read_in_any_zone_and_unit),
        cmocka_unit_test(only_the_proxy_can_mark_a_refusal),
        cmocka_unit_test(a_user_name_changes_neither_client_nor_time),
        cmocka_unit_test(an_unreadable_line_says_why),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
