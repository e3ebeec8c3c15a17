/* A command reads the same whole as a byte at a time, and again once it is written as an array. */
#include "fuzz/fuzz.h"

#include "base/resp.h"
#include "front/socket/command.h"

static struct buffer as_array(const struct command *command) {
    struct buffer out = {0};
    resp_add_array(&out, command->count);
    for (size_t i = 0; i < command->count; i++) {
        resp_add_bulk(&out, command->words[i]);
    }
    return out;
}

static void require_same_words(const struct command *a, const struct command *b) {
    REQUIRE(a->count == b->count);
    for (size_t i = 0; i < a->count; i++) {
        REQUIRE(slice_equal(a->words[i], b->words[i]));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size == 0) {
        return 0;
    }
    struct slice input = {(const char *)data, size};
    struct command whole = {0};
    enum command_status status = command_read(&whole, &(struct command_progress){0}, input);

    struct command other = {0};
    struct command_progress progress = {0};
    enum command_status trickled = COMMAND_INCOMPLETE;
    for (size_t i = 1; i <= size && trickled == COMMAND_INCOMPLETE; i++) {
        trickled = command_read(&other, &progress, (struct slice){input.data, i});
    }
    REQUIRE(status == trickled);

    if (status == COMMAND_WHOLE) {
        REQUIRE(whole.size > 0 && whole.size <= size && whole.size == other.size);
        require_same_words(&whole, &other);
        struct buffer array = as_array(&whole);
        REQUIRE(command_read(&other, &progress, buffer_slice(&array)) == COMMAND_WHOLE);
        require_same_words(&whole, &other);
        buffer_free(&array);
    }
    command_free(&whole);
    command_free(&other);
    return 0;
}
