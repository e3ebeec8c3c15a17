#include "policy/config/reader.h"

#include "policy/config/syntax.h"

bool reader_expect(struct reader *reader, const char *what, const struct tree *value,
                   enum tree_kind kind) {
    static const char *const kinds[] = {[TREE_NULL] = "nothing",
                                        [TREE_TEXT] = "one value",
                                        [TREE_LIST] = "a list",
                                        [TREE_MAP] = "a map of keys"};
    if (value->kind == kind || value->kind == TREE_FAULTY) {
        return value->kind == kind;
    }
    if (tree_is_unquoted_ipv6(value)) {
        FAULT(reader, value, "YAML takes a last ':' for the end of a key; " ADVICE_FOR_IPV6);
        return false;
    }
    const char *advice = "";
    if (syntax_has_no_break_space(value->text)) {
        advice = "; " ADVICE_FOR_NO_BREAK_SPACE;
    } else if (kind == TREE_TEXT && value->kind == TREE_MAP) {
        advice = "; put a value that starts with '{' or holds ': ' in quotes";
    } else if (kind == TREE_LIST) {
        advice = "; start each item with '- '";
    } else if (kind == TREE_MAP && value->kind == TREE_TEXT) {
        advice = "; write 'key: value', with a space after the ':'";
    }
    FAULT(reader, value, "'%s' takes %s here, not %s%s", what, kinds[kind], kinds[value->kind],
          advice);
    return false;
}

bool reader_expect_name(struct reader *reader, const struct tree *value) {
    if (!value_name_is_valid(value->text)) {
        FAULT(reader, value, "%s is not a name: use 1 to %d letters, digits, '_', '-' and '.'",
              QUOTED(reader, value->text), POLICY_NAME_MAX);
        return false;
    }
    return true;
}

bool reader_expect_header(struct reader *reader, const struct tree *value) {
    if (!value_name_is_valid(value->text)) {
        FAULT(reader, value, "%s is not the name of a header, such as X-Api-Key",
              QUOTED(reader, value->text));
        return false;
    }
    return true;
}

static void add_item(struct buffer *items, const struct tree *item) {
    if (!tree_is_blank(item)) {
        buffer_add(items, (struct slice){(const char *)&item, sizeof item});
    }
}

static void add_parts(struct reader *reader, struct buffer *items, const struct tree *value) {
    if (value->kind != TREE_TEXT || !strchr(value->text.data, ',')) {
        add_item(items, value);
        return;
    }
    for (struct slice rest = value->text; rest.size > 0;) {
        struct slice text;
        slice_cut(&rest, ',', &text);
        text = slice_trim(text);
        if (text.size == 0) {
            continue;
        }
        if (reader->parts_made++ >= TREE_VALUES_MAX) {
            FAULT(reader, value, "the file has more than %d comma-separated values",
                  TREE_VALUES_MAX);
            return;
        }
        struct tree *part = arena_alloc(&reader->scratch, sizeof *part);
        *part = *value;
        part->text = arena_copy(&reader->scratch, text);
        add_item(items, part);
    }
}

struct tree reader_items(struct reader *reader, const struct tree *value, bool split_items) {
    struct buffer items = {0};
    if (value->kind != TREE_LIST) {
        add_parts(reader, &items, value);
    }
    for (size_t i = 0; value->kind == TREE_LIST && i < value->count; i++) {
        if (split_items) {
            add_parts(reader, &items, value->items[i]);
        } else {
            add_item(&items, value->items[i]);
        }
    }
    struct tree list = {.kind = TREE_LIST, .place = value->place};
    if (items.size > 0) {
        list.count = items.size / sizeof *list.items;
        list.items = memcpy(arena_alloc(&reader->scratch, items.size), items.data, items.size);
    }
    buffer_free(&items);
    return list;
}

const struct tree *reader_given(const struct tree *map, const char *key) {
    const struct tree *value = tree_get(map, key);
    return tree_is_blank(value) ? NULL : value;
}

void reader_refuse(struct reader *reader, const struct tree *map, const char *key,
                   const char *why) {
    const struct tree *value = reader_given(map, key);
    if (value && value->kind != TREE_FAULTY) {
        FAULT(reader, value, "'%s' %s", key, why);
    }
}

struct slice reader_join(struct reader *reader, struct slice first, struct slice second) {
    struct buffer joined = {0};
    buffer_add(&joined, first);
    buffer_add(&joined, second);
    struct slice kept = arena_copy(reader->arena, buffer_slice(&joined));
    buffer_free(&joined);
    return kept;
}

/* Returns the part of the section that has the key, or NULL. */
static const struct section *find_key(const struct section *section, struct slice key) {
    for (; section; section = section->first) {
        for (size_t i = 0; i < section->row_count; i++) {
            if (slice_equal(key, slice_of(section->rows[i].name))) {
                return section;
            }
        }
    }
    return NULL;
}

/* For a key that is indented too little. */
static const struct key_row *row_that_holds(const struct section *section, struct slice key) {
    for (; section; section = section->first) {
        for (size_t i = 0; i < section->row_count; i++) {
            if (find_key(section->rows[i].section, key)) {
                return &section->rows[i];
            }
        }
    }
    return NULL;
}

static void report_unknown_key(struct reader *reader, const struct section *section,
                               const struct tree *key, const struct tree *value) {
    if (syntax_has_no_break_space(key->text)) {
        FAULT(reader, key, "unknown key; " ADVICE_FOR_NO_BREAK_SPACE);
        return;
    }
    /* A slip in `password: secret` makes some of the secret a key: quote no more than is safe. */
    struct slice word = key->text;
    word.size = strcspn(word.data, ":= ");
    if (word.size < key->text.size) {
        FAULT(reader, key, "unknown key; write 'key: value', with a space after the ':'");
        return;
    }
    struct spelling spelling = {.wrong = word};
    for (const struct section *part = section; part; part = part->first) {
        for (size_t i = 0; i < part->row_count; i++) {
            spelling_offer(&spelling, slice_of(part->rows[i].name));
        }
    }
    if (slice_equal(word, SLICE("rate")) && find_key(section, SLICE("limit"))) {
        spelling.nearest = SLICE("limit");
    }
    const struct key_row *holder = row_that_holds(section, word);
    if (value->kind == TREE_NULL && spelling.nearest.size == 0 && section->holds_secrets) {
        FAULT(reader, key, "unknown key with no value; put a value that holds a comma in quotes");
    } else if (holder && spelling.nearest.size == 0) {
        FAULT(reader, key, "unknown key %s; it belongs under '%s'", QUOTED(reader, word),
              holder->name);
    } else if (value->kind == TREE_NULL && spelling.nearest.size == 0) {
        FAULT(reader, key, "unknown key %s; inside { }, put a value that holds a comma in quotes",
              QUOTED(reader, word));
    } else {
        FAULT(reader, key, "unknown key %s%s", QUOTED(reader, word),
              faults_suggest(&reader->faults, &spelling));
    }
}

static void check_keys(struct reader *reader, const struct section *section,
                       const struct tree *map) {
    for (size_t i = 0; i < map->count; i++) {
        const struct tree *key = tree_key(map, i);
        const struct section *part = find_key(section, key->text);
        if (!part) {
            report_unknown_key(reader, section, key, tree_value(map, i));
        } else if (part->belongs_to_node && reader_is_for_push(reader)) {
            FAULT(reader, key, "'%s' is a node's own setting, which a pushed policy cannot hold",
                  key->text.data);
        }
    }
}

static void reader_read_row(struct reader *reader, const struct key_row *row,
                            const struct tree *value, void *target) {
    void *field = (char *)target + row->offset;
    if (value && value->kind == TREE_FAULTY) {
        value = NULL;
    }
    if (row->type->shape == SHAPE_SECTION || !tree_is_blank(value) ||
        (value && row->type->takes_blank)) {
        row->type->read(reader, row, value, field);
    } else if (row->fallback) {
        struct tree fallback = {
            .kind = TREE_TEXT, .place = {1, 1}, .text = slice_of(row->fallback)};
        row->type->read(reader, row, &fallback, field);
    }
}

static void read_rows(struct reader *reader, const struct section *section, const struct tree *map,
                      void *target) {
    if (section->first) {
        read_rows(reader, section->first, map, target);
    }
    if (section->belongs_to_node && reader_is_for_push(reader)) {
        return;
    }
    struct arena *outer_arena = reader->arena;
    reader->arena = section->belongs_to_node ? reader->settings_arena : outer_arena;
    for (size_t i = 0; i < section->row_count; i++) {
        const struct key_row *row = &section->rows[i];
        if (map && row->required && !reader_given(map, row->name)) {
            FAULT(reader, map, "'%s' is missing", row->name);
        }
        reader_read_row(reader, row, tree_get(map, row->name), target);
    }
    if (section->finish) {
        section->finish(reader, map, target);
    }
    reader->arena = outer_arena;
}

/* For `redis: URL` and its like, where the keys inside were left out. */
static bool expect_section(struct reader *reader, const struct section *section, const char *what,
                           const struct tree *value) {
    bool is_bare = value->kind == TREE_LIST ||
                   (value->kind == TREE_TEXT && !syntax_has_no_break_space(value->text));
    if (!is_bare) {
        return reader_expect(reader, what, value, TREE_MAP);
    }
    struct buffer keys = {0};
    for (size_t i = 0; i < section->row_count && i < 3; i++) {
        buffer_printf(&keys, "%s'%s'", i > 0 ? ", " : "", section->rows[i].name);
    }
    FAULT(reader, value,
          "'%s' takes keys such as %s; write each as 'key: value', with a space after the ':'",
          what, buffer_text(&keys));
    buffer_free(&keys);
    return false;
}

void reader_read_section(struct reader *reader, const struct section *section, const char *what,
                         const struct tree *map, void *target) {
    if (tree_is_blank(map) || !expect_section(reader, section, what, map)) {
        map = NULL;
    } else {
        check_keys(reader, section, map);
    }
    read_rows(reader, section, map, target);
}
