#include "engine/policies/notes.h"

#include <stdlib.h>

enum { PREVIOUS_COUNT = POLICY_NOTES_MAX - 2 };

/* NOTE_PUSHED is last, so that a drop dates it no earlier than the others. */
static const char *const names[POLICY_NOTES_MAX] = {
    "policy.previous",   "policy.previous.2", "policy.previous.3", "policy.previous.4",
    "policy.previous.5", "policy.previous.6", "policy.previous.7", "policy.previous.8",
    "policy.good",       "policy.pushed",
};

static struct policy_note read_note(const struct control *control, struct slice name) {
    struct policy_note note;
    note.text = control_note(control, name, &note.at);
    return note;
}

static struct change set_note(struct slice name, struct policy_note note) {
    return (struct change){
        .kind = CHANGE_NOTE_SET, .at = note.at, .name = name, .text = note.text, .until = FOREVER};
}

static int newest_first(const void *a, const void *b) {
    const struct policy_note *first = a, *second = b;
    return (first->at < second->at) - (first->at > second->at);
}

size_t policy_notes_read(const struct control *control,
                         struct policy_note notes[POLICY_NOTES_MAX]) {
    notes[0] = read_note(control, NOTE_PUSHED);
    if (!notes[0].text.data) {
        return 0;
    }
    size_t count = 1;
    for (size_t i = 0; i < POLICY_NOTES_MAX - 1; i++) {
        notes[count] = read_note(control, slice_of(names[i]));
        count += notes[count].text.data != NULL;
    }
    qsort(notes + 1, count - 1, sizeof *notes, newest_first);
    return count;
}

/* One that is not set counts as the oldest. */
static struct slice oldest_previous(const struct control *control) {
    struct slice oldest = slice_of(names[0]);
    for (size_t i = 1; i < PREVIOUS_COUNT; i++) {
        if (read_note(control, slice_of(names[i])).at < read_note(control, oldest).at) {
            oldest = slice_of(names[i]);
        }
    }
    return oldest;
}

size_t policy_notes_push(const struct control *control, struct slice text, struct arena *arena,
                         struct change changes[POLICY_NOTES_MAX]) {
    size_t count = 0;
    struct policy_note replaced = read_note(control, NOTE_PUSHED);
    if (replaced.text.data) {
        replaced.text = arena_copy(arena, replaced.text);
        changes[count++] = set_note(oldest_previous(control), replaced);
    }
    changes[count++] = set_note(NOTE_PUSHED, (struct policy_note){.text = text});
    changes[count++] = set_note(NOTE_GOOD, (struct policy_note){.text = text});
    return count;
}

size_t policy_notes_drop(struct change changes[POLICY_NOTES_MAX]) {
    for (size_t i = 0; i < POLICY_NOTES_MAX; i++) {
        changes[i] = (struct change){.kind = CHANGE_NOTE_DEL, .name = slice_of(names[i])};
    }
    return POLICY_NOTES_MAX;
}

struct change policy_notes_vouch(struct policy_note note) {
    return set_note(NOTE_GOOD, note);
}
