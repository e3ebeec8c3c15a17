/* Files and the log. */
#include "unit/unit.h"

#include "base/file.h"
#include "base/log.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

TEST(a_replaced_file_leaves_no_draft_and_reads_back_within_its_bound) {
    char folder[] = "/tmp/penstock-XXXXXX";
    assert_non_null(mkdtemp(folder));
    assert_int_equal(chdir(folder), 0);
    assert_int_equal(file_replace("inner/file", SLICE("old")), 0);
    assert_int_equal(file_replace("inner/file", SLICE("new")), 0);
    assert_int_equal(file_replace("inner/file/below", SLICE("")), ENOTDIR);
    struct buffer text = {0};
    assert_int_equal(file_read("inner/file", 2, &text), EFBIG);
    assert_int_equal(file_read("inner/file", 3, &text), 0);
    assert_slice_equal(buffer_slice(&text), "new");
    buffer_free(&text);
    assert_int_equal(unlink("inner/file") | rmdir("inner") | chdir("/") | rmdir(folder), 0);
}

static struct logger *log_to_pipe(int ends[2], enum log_format format, int64_t lines_per_second) {
    assert_int_equal(pipe(ends), 0);
    return log_open(ends[1], &(struct log_settings){format, LOG_LEVEL_INFO, lines_per_second});
}

static void assert_log_holds(struct logger *logger, int ends[2], const char *expected) {
    char text[4096];
    log_close(logger);
    close(ends[1]);
    size_t size = 0;
    for (ssize_t count; (count = read(ends[0], text + size, sizeof text - 1 - size)) > 0;) {
        size += (size_t)count;
    }
    close(ends[0]);
    text[size] = '\0';
    if (!strstr(text, expected)) {
        fail_msg("the log is %s", text);
    }
}

TEST(a_value_cannot_forge_a_field_or_a_line) {
    static const char *const expected[] = {
        "Z level=warn event=seen ua=\"a\\\" b=c\\n\" count=-3 tor=true\n",
        "Z\",\"level\":\"warn\",\"event\":\"seen\",\"ua\":\"a\\\" b=c\\n\",\"count\":-3,"
        "\"tor\":true}\n"};
    for (enum log_format format = LOG_FORMAT_LOGFMT; format <= LOG_FORMAT_JSON; format++) {
        int ends[2];
        struct logger *logger = log_to_pipe(ends, format, 0);
        LOG(logger, NODE, WARN, "seen", LOG_TEXT("ua", "a\" b=c\n"), LOG_TEXT("lacking", NULL),
            LOG_NUMBER("count", -3), LOG_FLAG("tor", true));
        assert_log_holds(logger, ends, expected[format]);
    }
}

TEST(a_flood_is_counted_and_spares_other_topics) {
    int ends[2];
    struct logger *logger = log_to_pipe(ends, LOG_FORMAT_LOGFMT, 2);
    for (int i = 0; i < 100; i++) {
        LOG(logger, VIOLATION, INFO, "flood", LOG_NUMBER("number", i));
    }
    assert_in_range(log_left_out(logger), 90, 98);
    assert_true(log_admit(logger, LOG_TOPIC_BAN, LOG_LEVEL_INFO));
    assert_false(log_admit(logger, LOG_TOPIC_BAN, LOG_LEVEL_DEBUG));
    assert_log_holds(logger, ends, "event=log_lines_left_out topic=violation lines=9");
}

TEST(a_reader_that_has_gone_does_not_end_the_process) {
    int ends[2];
    struct logger *logger = log_to_pipe(ends, LOG_FORMAT_LOGFMT, 0);
    close(ends[0]);
    LOG(logger, NODE, INFO, "unheard", LOG_NUMBER("number", 1));
    assert_int_equal(log_left_out(logger), 0);
    log_close(logger);
    close(ends[1]);
}

TEST(a_stuck_reader_stalls_neither_logging_nor_closing) {
    int ends[2];
    struct logger *logger = log_to_pipe(ends, LOG_FORMAT_LOGFMT, 0);
    alarm(60);
    for (int i = 0; i < 50000; i++) {
        LOG(logger, NODE, INFO, "unread", LOG_NUMBER("number", i));
    }
    assert_true(log_left_out(logger) > 0);
    log_close(logger);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_replaced_file_leaves_no_draft_and_reads_back_within_its_bound),
        cmocka_unit_test(a_value_cannot_forge_a_field_or_a_line),
        cmocka_unit_test(a_flood_is_counted_and_spares_other_topics),
        cmocka_unit_test(a_reader_that_has_gone_does_not_end_the_process),
        cmocka_unit_test(a_stuck_reader_stalls_neither_logging_nor_closing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
