/* Entry sets, and the texts that they are read from. */
#include "unit/unit.h"

#include "base/hash.h"
#include "policy/list_text.h"

#include <stdio.h>

static void assert_finds(const struct entry_set *set, const char *value, const char *expected) {
    struct buffer entry = {0};
    bool found = entry_set_find(set, &(struct list_query){slice_of(value)}, &entry);
    assert_slice_equal(buffer_slice(&entry), expected);
    assert_int_equal(found, expected[0] != '\0');
    buffer_free(&entry);
}

static struct entry_set *set_of(enum list_type type, const char *text, size_t count) {
    struct entry_set *set = entry_set_new(type);
    struct list_report report;
    list_text_read(set, type, slice_of(text), &report);
    assert_slice_equal(buffer_slice(&report.first_fault), "");
    assert_int_equal(entry_set_count(set), count);
    return set;
}

TEST(the_narrowest_range_is_found) {
    struct entry_set *set = set_of(LIST_IP, "10.\n10.1.2.3\n10.1.0.0/16\n::/0", 4);
    assert_finds(set, "::ffff:10.1.2.3", "10.1.2.3");
    assert_finds(set, "10.1.2.4", "10.1.0.0/16");
    assert_true(entry_set_remove(set, SLICE("10.1.0.0/16")));
    assert_finds(set, "10.1.2.4", "10.0.0.0/8");
    assert_finds(set, "11.0.0.1", "");
    assert_finds(set, "2001:db8::1", "::/0");
    assert_finds(set, "junk", "");
    entry_set_free(set);
}

TEST(a_domain_matches_on_whole_labels_of_the_host) {
    struct entry_set *set = set_of(LIST_DOMAIN, "*.Spam.example. # why\nhttp://b.test/", 2);
    assert_finds(set, "HTTPS://user:pw@www.SPAM.example.:8443/x", "spam.example");
    assert_finds(set, "b.test", "b.test");
    assert_finds(set, "https://notspam.example/", "");
    assert_finds(set, "https://spam.example.org/", "");
    assert_finds(set, "https://spam.example@good.example/?from=spam.example", "");
    entry_set_free(set);
}

TEST(text_entries_may_hold_comment_signs) {
    struct entry_set *set = set_of(LIST_SUBSTRING, "# bots\n(Compatible; C#\n", 1);
    assert_finds(set, "Mozilla/5.0 (compatible; c#)", "(compatible; c#");
    assert_finds(set, "Mozilla/5.0 (compatible; c)", "");
    entry_set_free(set);
}

TEST(published_forms_are_read) {
    static const char *const forms[] = {
        "; Spamhaus DROP List\n192.0.2.0/25 ; SBL1\r\n2001:0db8::/32",
        "192.0.2.0 - 192.0.2.127\r2001:db8::-2001:db8:ffff:ffff:ffff:ffff:ffff:ffff\r",
        "{\n \"creationTime\": \"2024\",\n \"prefixes\": [\n {\"ipv4Prefix\": \"192.0.2.0/25\"},\n"
        " {\"ipv6Prefix\": \"2001:db8::/32\"}]\n}\n",
        "{\"cidr\":\"192.0.2.0/25\",\"sblid\":\"SBL1\"}\n{\"cidr\":\"2001:db8::/32\"}\n"
        "{\"type\":\"metadata\",\"copyright\":\"# ;\"}",
        "[\"192.0.2.0/25\", \"2001:db8::/32\"]",
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct entry_set *set = set_of(LIST_IP, forms[i], 2);
        assert_finds(set, "192.0.2.127", "192.0.2.0/25");
        assert_finds(set, "2001:db8::1", "2001:db8::/32");
        entry_set_free(set);
    }
    struct entry_set *set = set_of(LIST_IP,
                                   "ExitNode 0011BD\nPublished 2024-01-01 00:00:00\n"
                                   "LastStatus 2024-01-01 01:00:00\n"
                                   "ExitAddress 192.0.2.9 2024-01-01 01:02:03\n"
                                   "10.0.0.1-10.0.0.6\n255.255.255.254-255.255.255.255",
                                   6);
    assert_finds(set, "192.0.2.9", "192.0.2.9");
    assert_finds(set, "10.0.0.5", "10.0.0.4/31");
    assert_finds(set, "10.0.0.7", "");
    entry_set_free(set);
}

TEST(unseen_spaces_are_no_part_of_an_entry) {
    struct entry_set *set = set_of(
        LIST_DOMAIN, "a.test\xc2\xa0 # note\n\xc2\xa0\n\xef\xbb\xbf spam.test\xe2\x80\x8b\n", 2);
    assert_finds(set, "a.test", "a.test");
    assert_finds(set, "spam.test", "spam.test");
    entry_set_free(set);
}

TEST(a_json_array_serves_for_texts_too) {
    struct entry_set *set = set_of(LIST_SUBSTRING, "[\n  \"GPTBot\",\n  \"a#b\"\n]\n", 2);
    assert_finds(set, "a GPTBot", "gptbot");
    assert_finds(set, "Mozilla [FBAN]", "");
    entry_set_free(set);
    set = set_of(LIST_SUBSTRING, "[FBAN\n{jndi:\n[\"", 3);
    assert_finds(set, "Mozilla [FBAN]", "[fban");
    entry_set_free(set);
}

TEST(a_bad_line_is_named_with_its_cause) {
    static const struct {
        enum list_type type;
        const char *text;
        const char *cause;
    } cases[] = {
        {LIST_IP, "# c\r\n\r\n1.2.3", "'1.2.3': expected an address"},
        {LIST_IP, "{\n}\n10.0.0.2-10.0.0.1", "lower to a higher"},
        {LIST_IP, "\n\n{\"prefixes\": [\n", "JSON"},
        {LIST_IP, "[\n\"10.0.0.1\",\n]\n", "']': the JSON"},
        {LIST_IP, "\n\n{\"etag\": \"1\", \"hooks\": [\"10.0.0.0/8\"]}", "'hooks': entries are not"},
        {LIST_SUBSTRING, "\n\n[{\"pattern\": \"bot\"}]", "'pattern': entries are not read"},
        {LIST_DOMAIN, "a.test\nb.test\nplease try later", "expected a domain"},
        {LIST_EXACT, "# caf\xe9\n\ncaf\xe9", "UTF-8"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct entry_set *set = entry_set_new(cases[i].type);
        struct list_report report;
        list_text_read(set, cases[i].type, slice_of(cases[i].text), &report);
        assert_int_equal(report.first_bad_line, 3);
        assert_non_null(strstr(buffer_text(&report.first_fault), cases[i].cause));
        buffer_free(&report.first_fault);
        entry_set_free(set);
    }
}

enum { WORDS = 6000, WORD_SIZE = 16 };

static uint64_t draw(uint64_t *seed) {
    ++*seed;
    return hash_stable((struct slice){(const char *)seed, sizeof *seed});
}

static void draw_word(uint64_t *seed, char *word, size_t size) {
    for (size_t i = 0; i < size; i++) {
        word[i] = (char)('a' + draw(seed) % 26);
    }
}

static void count_entry(void *count, struct slice entry) {
    (void)entry;
    ++*(size_t *)count;
}

/* Through enough changes to grow, compact and rebuild every part. */
TEST(substrings_agree_with_a_plain_search) {
    static char words[WORDS][WORD_SIZE];
    static bool present[WORDS];
    struct entry_set *set = entry_set_new(LIST_SUBSTRING);
    uint64_t seed = 0;
    for (size_t i = 0; i < WORDS; i++) {
        draw_word(&seed, words[i], i < 3 ? i + 1 : 6 + i % 10);
    }
    size_t matches = 0;
    for (size_t step = 0; step < 10 * WORDS; step++) {
        size_t changed = draw(&seed) % (step % 50 == 0 ? 3 : WORDS);
        present[changed] = !present[changed];
        assert_true(
            (present[changed] ? entry_set_add : entry_set_remove)(set, slice_of(words[changed])));
        if (step % 40 != 0) {
            continue;
        }
        char value[2 * WORD_SIZE] = {0};
        draw_word(&seed, value, step % 7);
        snprintf(value + step % 7, WORD_SIZE, "%.15s", words[draw(&seed) % (step % 3 ? WORDS : 3)]);
        bool expected = false;
        for (size_t i = 0; i < WORDS && !expected; i++) {
            expected = present[i] && strstr(value, words[i]);
        }
        value[step % 7] ^= 'a' - 'A';
        assert_int_equal(entry_set_find(set, &(struct list_query){slice_of(value)}, NULL),
                         expected);
        matches += expected;
    }
    assert_in_range(matches, 300, 1200);
    entry_set_free(set);
}

TEST(a_scan_visits_each_entry_once) {
    struct entry_set *set = entry_set_new(LIST_EXACT);
    for (uint64_t seed = 0; entry_set_count(set) < WORDS;) {
        char word[8];
        draw_word(&seed, word, sizeof word);
        entry_set_add(set, (struct slice){word, sizeof word});
        if (entry_set_count(set) % 500 == 1) {
            size_t count = 0;
            for (uint64_t at = 0; (at = entry_set_scan(set, at, count_entry, &count)) != 0;) {
            }
            assert_int_equal(count, entry_set_count(set));
        }
    }
    entry_set_free(set);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_narrowest_range_is_found),
        cmocka_unit_test(a_domain_matches_on_whole_labels_of_the_host),
        cmocka_unit_test(text_entries_may_hold_comment_signs),
        cmocka_unit_test(published_forms_are_read),
        cmocka_unit_test(unseen_spaces_are_no_part_of_an_entry),
        cmocka_unit_test(a_json_array_serves_for_texts_too),
        cmocka_unit_test(a_bad_line_is_named_with_its_cause),
        cmocka_unit_test(substrings_agree_with_a_plain_search),
        cmocka_unit_test(a_scan_visits_each_entry_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
