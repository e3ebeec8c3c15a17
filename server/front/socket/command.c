#include "front/socket/command.h"

#include <ctype.h>
#include <stdlib.h>

enum { LENGTH_DIGITS_MAX = 18 };

static const char too_large[] = "the command is larger than 4 MiB";
static const char too_many_words[] = "the command has more than 131072 words";

static enum command_status invalid(struct command *command, const char *fault) {
    command->fault = fault;
    return COMMAND_INVALID;
}

static void add_word(struct command *command, const char *data, size_t size) {
    if (command->count == command->capacity) {
        command->capacity = command->capacity ? 2 * command->capacity : 64;
        command->words = must_realloc(command->words, command->capacity * sizeof *command->words);
    }
    command->words[command->count++] = (struct slice){data, size};
}

/* Reads the digits and the line end that follow the type's byte at *offset. */
static inline enum command_status read_length(struct slice input, size_t *offset,
                                              uint64_t *length) {
    size_t first = *offset + 1;
    size_t at = first;
    uint64_t number = 0;
    for (; at < input.size && input.data[at] >= '0' && input.data[at] <= '9'; at++) {
        if (at - first == LENGTH_DIGITS_MAX) {
            return COMMAND_INVALID;
        }
        number = number * 10 + (uint64_t)(input.data[at] - '0');
    }
    if (at == input.size) {
        return COMMAND_INCOMPLETE;
    }
    if (at == first || input.data[at] != '\r') {
        return COMMAND_INVALID;
    }
    if (at + 1 == input.size) {
        return COMMAND_INCOMPLETE;
    }
    *offset = at + 2;
    *length = number;
    return input.data[at + 1] == '\n' ? COMMAND_WHOLE : COMMAND_INVALID;
}

static inline enum command_status read_bulk(struct command *command, struct slice input,
                                            size_t *offset) {
    size_t at = *offset;
    if (at == input.size) {
        return COMMAND_INCOMPLETE;
    }
    if (input.data[at] != '$') {
        return invalid(command, "each word of a command must be a bulk string, starting with '$'");
    }
    uint64_t length;
    enum command_status status = read_length(input, &at, &length);
    if (status != COMMAND_WHOLE) {
        return status == COMMAND_INVALID ? invalid(command, "invalid bulk length") : status;
    }
    if (at + length + 2 > COMMAND_SIZE_MAX) {
        return invalid(command, too_large);
    }
    if (at + length + 2 > input.size) {
        return COMMAND_INCOMPLETE;
    }
    if (memcmp(input.data + at + length, "\r\n", 2) != 0) {
        return invalid(command, "a bulk string is longer than its length says");
    }
    add_word(command, input.data + at, (size_t)length);
    *offset = at + (size_t)length + 2;
    return COMMAND_WHOLE;
}

static enum command_status read_array(struct command *command, struct command_progress *progress,
                                      struct slice input) {
    command->count = 0;
    if (progress->offset == 0) {
        size_t offset = 0;
        uint64_t count;
        enum command_status status = read_length(input, &offset, &count);
        if (status != COMMAND_WHOLE) {
            return status == COMMAND_INVALID ? invalid(command, "invalid multibulk length")
                                             : status;
        }
        if (count > COMMAND_WORDS_MAX) {
            return invalid(command, too_many_words);
        }
        *progress = (struct command_progress){offset, (size_t)count};
    }
    for (; progress->words_left > 0; progress->words_left--) {
        enum command_status status = read_bulk(command, input, &progress->offset);
        if (status != COMMAND_WHOLE) {
            return status;
        }
    }
    command->size = progress->offset;
    return COMMAND_WHOLE;
}

static bool is_blank(char c) {
    return c == ' ' || c == '\t' || c == '\r';
}

/* Reads what follows a backslash between double quotes. */
static char read_escape(const char **at, const char *end) {
    const char *text = (*at)++;
    if (*text == 'x' && end - text > 2 && isxdigit((unsigned char)text[1]) &&
        isxdigit((unsigned char)text[2])) {
        *at += 2;
        return (char)strtol((char[]){text[1], text[2], '\0'}, NULL, 16);
    }
    static const char letters[] = "nrtba";
    const char *letter = memchr(letters, *text, sizeof letters - 1);
    return (char)(letter ? "\n\r\t\b\a"[letter - letters] : *text);
}

/* Quoting is that of redis-cli. Returns where the word ends, or NULL if its quotes are wrong. */
static const char *read_quoted(struct command *command, const char *at, const char *end) {
    struct buffer *out = &command->unquoted;
    size_t start = out->size;
    char quote = *at++;
    while (at < end && *at != quote) {
        char c = *at++;
        if (c == '\\' && at < end && (quote == '"' || *at == quote)) {
            c = read_escape(&at, end);
        }
        out->data[out->size++] = c;
    }
    add_word(command, out->data + start, out->size - start);
    return at < end && (at + 1 == end || is_blank(at[1])) ? at + 1 : NULL;
}

static enum command_status split_line(struct command *command, const char *at, const char *end) {
    command->count = 0;
    command->unquoted.size = 0;
    buffer_reserve(&command->unquoted, (size_t)(end - at) + 1); /* so that no word moves */
    while (at < end) {
        if (is_blank(*at)) {
            at++;
        } else if (command->count == COMMAND_WORDS_MAX) {
            return invalid(command, too_many_words);
        } else if (*at == '"' || *at == '\'') {
            at = read_quoted(command, at, end);
            if (!at) {
                return invalid(command, "unbalanced quotes in request");
            }
        } else {
            const char *start = at;
            while (at < end && !is_blank(*at)) {
                at++;
            }
            add_word(command, start, (size_t)(at - start));
        }
    }
    return COMMAND_WHOLE;
}

static enum command_status read_line(struct command *command, struct command_progress *progress,
                                     struct slice input) {
    size_t size = input.size < COMMAND_SIZE_MAX ? input.size : COMMAND_SIZE_MAX;
    const char *end = memchr(input.data + progress->offset, '\n', size - progress->offset);
    if (!end) {
        progress->offset = size;
        return size == COMMAND_SIZE_MAX ? invalid(command, too_large) : COMMAND_INCOMPLETE;
    }
    command->size = (size_t)(end - input.data) + 1;
    return split_line(command, input.data, end);
}

enum command_status command_read(struct command *command, struct command_progress *progress,
                                 struct slice input) {
    bool is_array = input.data[0] == '*';
    bool is_resumed = progress->offset > 0;
    enum command_status status =
        is_array ? read_array(command, progress, input) : read_line(command, progress, input);
    if (status == COMMAND_WHOLE && is_array && is_resumed) {
        /* The earlier words have moved since they were checked. */
        status = read_array(command, &(struct command_progress){0}, input);
    }
    if (status != COMMAND_INCOMPLETE) {
        *progress = (struct command_progress){0};
    }
    return status;
}

void command_free(struct command *command) {
    free(command->words);
    buffer_free(&command->unquoted);
    *command = (struct command){0};
}
