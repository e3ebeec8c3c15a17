/* The types of general use. */
#include "policy/config/reader.h"

#include <inttypes.h>
#include <stdlib.h>

static void read_flag(struct reader *reader, const struct key_row *row, const struct tree *value,
                      void *field) {
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};
    if (!reader_expect(reader, row->name, value, TREE_TEXT)) {
        return;
    }
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (slice_equal_nocase(value->text, slice_of(words[i]))) {
            *(bool *)field = i % 2;
            return;
        }
    }
    FAULT(reader, value, "'%s' is true or false, not %s", row->name, QUOTED(reader, value->text));
}

static void read_count(struct reader *reader, const struct key_row *row, const struct tree *value,
                       void *field) {
    int64_t count = 0;
    if (reader_expect(reader, row->name, value, TREE_TEXT) &&
        (!slice_to_count(value->text, row->max, &count) || count < row->min)) {
        FAULT(reader, value, "'%s' is a whole number from %" PRId64 " to %" PRId64 ", not %s",
              row->name, row->min, row->max, QUOTED(reader, value->text));
        count = row->min;
    }
    *(int64_t *)field = count;
}

static void read_int(struct reader *reader, const struct key_row *row, const struct tree *value,
                     void *field) {
    int64_t count;
    read_count(reader, row, value, &count);
    *(int *)field = (int)count;
}

static void read_decimal(struct reader *reader, const struct key_row *row, const struct tree *value,
                         void *field) {
    if (!reader_expect(reader, row->name, value, TREE_TEXT)) {
        return;
    }
    char *end;
    double number = strtod(value->text.data, &end);
    if (*end || !(number > (double)row->min && number <= (double)row->max)) {
        FAULT(reader, value, "'%s' is a number above %" PRId64 " and at most %" PRId64 ", not %s",
              row->name, row->min, row->max, QUOTED(reader, value->text));
    }
    *(double *)field = number;
}

static void read_duration(struct reader *reader, const struct key_row *row,
                          const struct tree *value, void *field) {
    if (!reader_expect(reader, row->name, value, TREE_TEXT)) {
        return;
    }
    int64_t ms = 0;
    const char *wrong = duration_parse(value->text, &ms);
    if (wrong) {
        FAULT(reader, value, "'%s' cannot be %s: %s", row->name, QUOTED(reader, value->text),
              wrong);
    } else if (ms < row->min || ms > row->max) {
        struct buffer bounds = {0};
        duration_format(&bounds, row->min);
        buffer_add(&bounds, SLICE(" to "));
        duration_format(&bounds, row->max);
        FAULT(reader, value, "'%s' is from %s, not %s", row->name, buffer_text(&bounds),
              QUOTED(reader, value->text));
        buffer_free(&bounds);
    }
    *(int64_t *)field = ms;
}

static void read_choice(struct reader *reader, const struct key_row *row, const struct tree *value,
                        void *field) {
    if (!reader_expect(reader, row->name, value, TREE_TEXT)) {
        return;
    }
    for (int i = 0; row->choices[i]; i++) {
        if (slice_equal_nocase(value->text, slice_of(row->choices[i]))) {
            *(int *)field = i;
            return;
        }
    }
    struct spelling spelling = {.wrong = value->text};
    struct buffer words = {0};
    for (size_t i = 0; row->choices[i]; i++) {
        spelling_offer(&spelling, slice_of(row->choices[i]));
        const char *joint = row->choices[i + 1] ? ", " : " or ";
        buffer_printf(&words, "%s%s", i == 0 ? "" : joint, row->choices[i]);
    }
    FAULT(reader, value, "'%s' is %s, not %s%s", row->name, buffer_text(&words),
          QUOTED(reader, value->text), faults_suggest(&reader->faults, &spelling));
    buffer_free(&words);
}

static void read_switch(struct reader *reader, const struct key_row *row, const struct tree *value,
                        void *field) {
    int choice = 0;
    read_choice(reader, row, value, &choice);
    *(bool *)field = choice == 1;
}

static void read_text(struct reader *reader, const struct key_row *row, const struct tree *value,
                      void *field) {
    if (reader_expect(reader, row->name, value, TREE_TEXT)) {
        *(const char **)field = arena_copy(reader->arena, value->text).data;
    }
}

static void read_path(struct reader *reader, const struct key_row *row, const struct tree *value,
                      void *field) {
    if (!reader_expect(reader, row->name, value, TREE_TEXT)) {
        return;
    }
    if (slice_starts_with(value->text, SLICE("~/")) ||
        slice_starts_with(value->text, SLICE("$HOME/"))) {
        FAULT(reader, value, "no shell reads '%s'; write the home folder as ${HOME}", row->name);
        return;
    }
    struct slice folder = value->text.data[0] == '/' ? SLICE("") : reader->folder;
    *(const char **)field = reader_join(reader, folder, value->text).data;
}

static void read_name(struct reader *reader, const struct key_row *row, const struct tree *value,
                      void *field) {
    if (reader_expect(reader, row->name, value, TREE_TEXT) && reader_expect_name(reader, value)) {
        *(struct slice *)field = arena_copy(reader->arena, value->text);
    }
}

static void read_section(struct reader *reader, const struct key_row *row, const struct tree *value,
                         void *field) {
    reader_read_section(reader, row->section, row->name, value, field);
}

const struct key_type type_flag = {"true or false", "{'type':'boolean'}", read_flag};
const struct key_type type_count = {"whole number", "{'type':'integer'}", read_count};
const struct key_type type_int = {"whole number", "{'type':'integer'}", read_int};
const struct key_type type_decimal = {"number", "{'type':'number'}", read_decimal};
const struct key_type type_duration = {"duration", SCHEMA_STRING, read_duration};
const struct key_type type_choice = {"choice", NULL, read_choice};
const struct key_type type_switch = {"choice", NULL, read_switch};
const struct key_type type_text = {"text", SCHEMA_SCALAR, read_text};
const struct key_type type_path = {"path", SCHEMA_STRING, read_path};
const struct key_type type_name = {
    "name", "{'type':['string','number'],'pattern':'^[A-Za-z0-9_.-]{1,64}$'}", read_name};
const struct key_type type_section = {"section", NULL, read_section, SHAPE_SECTION};
