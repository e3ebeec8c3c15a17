#include "unit/unit.h"

#include "front/socket/command.h"

static enum command_status read_text(struct command *command, const char *text) {
    return command_read(command, &(struct command_progress){0}, slice_of(text));
}

static void assert_words(const char *text, const char *joined) {
    struct command command = {0};
    assert_int_equal(read_text(&command, text), COMMAND_WHOLE);
    assert_int_equal(command.size, strlen(text));
    struct buffer words = {0};
    for (size_t i = 0; i < command.count; i++) {
        buffer_add(&words, command.words[i]);
        buffer_add_byte(&words, '|');
    }
    assert_string_equal(buffer_text(&words), joined);
    buffer_free(&words);
    command_free(&command);
}

TEST(reads_arrays) {
    assert_words("*3\r\n$5\r\nCHECK\r\n$0\r\n\r\n$4\r\na\r\nb\r\n", "CHECK||a\r\nb|");
    assert_words("*0\r\n", "");
}

TEST(reads_lines_with_the_quoting_of_redis_cli) {
    assert_words("PING\n", "PING|");
    assert_words(" \r\n", "");
    assert_words("CHECK  ua\t\"a b\\x41\\n\\\"\" '' 'it\\'s \\n'\r\n",
                 "CHECK|ua|a bA\n\"||it's \\n|");
}

TEST(stops_at_the_end_of_the_first_command) {
    struct command command = {0};
    assert_int_equal(read_text(&command, "*1\r\n$1\r\na\r\n*1\r\n"), COMMAND_WHOLE);
    assert_int_equal(command.size, 11);
    command_free(&command);
}

TEST(refuses_what_is_malformed_or_too_large_without_waiting_for_more) {
    static const char *const bad[] = {
        "*x",          "*-1\r\n",
        "*1\n",        "*1\r\n:",
        "*1\r\n$-",    "*1\r\n$1\r\nab\r\n",
        "*131073\r\n", "*1\r\n$4194304\r\n",
        "\"open\r\n",  "\"a\"b\r\n",
        "'a\\\n",      "*0000000000000000000",
    };
    struct command command = {0};
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        command.fault = NULL;
        assert_int_equal(read_text(&command, bad[i]), COMMAND_INVALID);
        assert_non_null(command.fault);
    }
    command_free(&command);
}

/* Looking at the earlier bytes again for each new one would take hours. */
static enum command_status trickle(struct command *command, const struct buffer *input) {
    struct command_progress progress = {0};
    for (size_t size = 1; size < input->size; size++) {
        if (command_read(command, &progress, (struct slice){input->data, size}) !=
            COMMAND_INCOMPLETE) {
            fail_msg("it ended after %zu bytes", size);
        }
    }
    return command_read(command, &progress, buffer_slice(input));
}

TEST(takes_the_largest_array_a_byte_at_a_time) {
    struct buffer input = {0};
    buffer_printf(&input, "*%d\r\n", COMMAND_WORDS_MAX);
    for (int i = 1; i < COMMAND_WORDS_MAX; i++) {
        buffer_printf(&input, "$25\r\n%025d\r\n", i);
    }
    buffer_printf(&input, "$16\r\n%016d\r\n", 0);
    assert_int_equal(input.size, COMMAND_SIZE_MAX);
    struct command command = {0};
    assert_int_equal(trickle(&command, &input), COMMAND_WHOLE);
    assert_int_equal(command.count, COMMAND_WORDS_MAX);
    assert_slice_equal(command.words[6], "0000000000000000000000007");
    command_free(&command);
    buffer_free(&input);
}

TEST(refuses_an_endless_line) {
    struct buffer input = {0};
    memset(buffer_reserve(&input, COMMAND_SIZE_MAX), 'a', COMMAND_SIZE_MAX);
    input.size = COMMAND_SIZE_MAX;
    struct command command = {0};
    assert_int_equal(trickle(&command, &input), COMMAND_INVALID);
    buffer_free(&input);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reads_arrays),
        cmocka_unit_test(reads_lines_with_the_quoting_of_redis_cli),
        cmocka_unit_test(stops_at_the_end_of_the_first_command),
        cmocka_unit_test(refuses_what_is_malformed_or_too_large_without_waiting_for_more),
        cmocka_unit_test(takes_the_largest_array_a_byte_at_a_time),
        cmocka_unit_test(refuses_an_endless_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
