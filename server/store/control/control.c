/* The shelves of the control data: their bounds, their expiry and their listeners. */
#include "store/control/core.h"

#include <assert.h>
#include <stdlib.h>

enum {
    NOTES_MAX = 4096,
    OVERRIDES_MAX = 1000000,
    LIST_STANDING_MAX = 2000000,
    SHELVES_MAX = 4096,
    KEPT_MAX = 100000,
    ROWS_PER_TIDY = 1000,
};

static struct shelf *add_shelf(struct control *control, enum shelf_kind kind, struct slice list) {
    control->shelves =
        must_realloc(control->shelves, (control->shelf_count + 1) * sizeof *control->shelves);
    return control->shelves[control->shelf_count++] = shelf_new(kind, list);
}

struct control *control_new(int64_t max_bans) {
    struct control *control = must_alloc(sizeof *control);
    control->max_bans = max_bans;
    for (enum shelf_kind kind = SHELF_NOTES; kind < SHELF_ENTRIES; kind++) {
        add_shelf(control, kind, SLICE(""));
    }
    return control;
}

void control_free(struct control *control) {
    if (!control) {
        return;
    }
    for (size_t i = 0; i < control->shelf_count; i++) {
        shelf_free(control->shelves[i]);
    }
    free(control->shelves);
    shapes_free(&control->shapes);
    buffer_free(&control->stamped);
    buffer_free(&control->new_row);
    free(control);
}

struct shelf *control_shelf(const struct control *control, enum change_kind kind,
                            struct slice list) {
    switch (kind) {
    case CHANGE_BAN:
    case CHANGE_UNBAN:
        return control->shelves[SHELF_BANS];
    case CHANGE_OVERRIDE_SET:
    case CHANGE_OVERRIDE_DEL:
        return control->shelves[SHELF_OVERRIDES];
    case CHANGE_NOTE_SET:
    case CHANGE_NOTE_DEL:
        return control->shelves[SHELF_NOTES];
    case CHANGE_RESET:
    case CHANGE_WAKE:
        return control->shelves[SHELF_RESETS];
    default:
        break;
    }
    for (size_t i = SHELF_ENTRIES; i < control->shelf_count; i++) {
        if (slice_equal(control->shelves[i]->list, list)) {
            return control->shelves[i];
        }
    }
    return NULL;
}

struct shelf *control_add_list(struct control *control, struct slice list) {
    return control->shelf_count < SHELVES_MAX ? add_shelf(control, SHELF_ENTRIES, list) : NULL;
}

void control_listen(struct control *control, control_listener *listener, void *context) {
    assert(control->listener_count < LISTENERS_MAX);
    control->listeners[control->listener_count].listener = listener;
    control->listeners[control->listener_count++].context = context;
}

void control_unlisten(struct control *control, control_listener *listener, void *context) {
    size_t kept = 0;
    for (size_t i = 0; i < control->listener_count; i++) {
        if (control->listeners[i].listener != listener ||
            control->listeners[i].context != context) {
            control->listeners[kept++] = control->listeners[i];
        }
    }
    control->listener_count = kept;
}

void control_tell(struct control *control, const struct change *change, int64_t now) {
    struct change told = *change;
    if (told.until <= now) {
        told.kind = told.kind == CHANGE_ENTRY_ADD      ? CHANGE_ENTRY_DEL
                    : told.kind == CHANGE_OVERRIDE_SET ? CHANGE_OVERRIDE_DEL
                    : told.kind == CHANGE_NOTE_SET     ? CHANGE_NOTE_DEL
                                                       : told.kind;
    }
    for (size_t i = 0; i < control->listener_count; i++) {
        control->listeners[i].listener(control->listeners[i].context, &told);
    }
}

static void count_ban(struct control *control, const struct shelf *shelf, const struct row *row,
                      int step) {
    if (shelf->kind == SHELF_BANS && row->standing) {
        shapes_count(&control->shapes, row_key(row), step);
    }
}

static void bound_kept(struct shelf *shelf) {
    if (shelf->kind != SHELF_BANS && shelf->kept.count >= KEPT_MAX) {
        shelf_remove(shelf, row_heap_first(&shelf->kept, INT64_MAX));
    }
}

struct row *control_replace_row(struct control *control, struct shelf *shelf, struct row *old,
                                struct slice records, int64_t now) {
    if (old) {
        count_ban(control, shelf, old, -1);
        shelf_remove(shelf, old);
    }
    if (records.size == 0) {
        return NULL;
    }
    bound_kept(shelf);
    struct row *row = shelf_add(shelf, records, now);
    count_ban(control, shelf, row, 1);
    return row;
}

static void note_end(struct control *control, struct shelf *shelf, const struct row *row) {
    count_ban(control, shelf, row, -1);
    struct slice bytes = row_bytes(row);
    struct record record;
    if (shelf->kind != SHELF_BANS && record_read(&bytes, &record)) {
        control_tell(control, &record.change, FOREVER);
    }
}

static void retire(struct control *control, struct shelf *shelf, struct row *row) {
    note_end(control, shelf, row);
    bound_kept(shelf);
    shelf_retire(shelf, row);
}

void control_forget_row(struct control *control, struct shelf *shelf, struct row *row) {
    if (row->standing) {
        note_end(control, shelf, row);
    }
    shelf_remove(shelf, row);
}

static bool make_room_for_ban(struct control *control, struct shelf *shelf, int64_t now) {
    if ((int64_t)shelf->rows.count < control->max_bans) {
        return true;
    }
    struct row *ended = row_heap_first(&shelf->standing, now);
    if (ended) {
        retire(control, shelf, ended);
    }
    struct row *kept = row_heap_first(&shelf->kept, INT64_MAX);
    if (kept) {
        shelf_remove(shelf, kept);
    }
    return kept != NULL;
}

bool control_make_room(struct control *control, struct shelf *shelf, const struct row *old,
                       const struct record *record, int64_t now) {
    bool stands = record_ends(record) > now;
    if (shelf->kind == SHELF_BANS) {
        return (!stands || shapes_have_room(&control->shapes, record->key)) &&
               (old || make_room_for_ban(control, shelf, now));
    }
    size_t most = shelf->kind == SHELF_NOTES       ? NOTES_MAX
                  : shelf->kind == SHELF_OVERRIDES ? OVERRIDES_MAX
                                                   : LIST_STANDING_MAX;
    return !stands || (old && old->standing) || shelf->standing.count < most;
}

bool control_tidy(struct control *control, int64_t now) {
    int left = ROWS_PER_TIDY;
    for (size_t i = 0; i < control->shelf_count; i++) {
        struct shelf *shelf = control->shelves[i];
        struct row *row;
        for (; left > 0 && (row = row_heap_first(&shelf->standing, now)); left--) {
            retire(control, shelf, row);
        }
        for (; left > 0 && (row = row_heap_first(&shelf->kept, now)); left--) {
            shelf_remove(shelf, row);
        }
    }
    return left == 0;
}
