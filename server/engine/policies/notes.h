/* The notes that hold pushed policies: the twin of lua/door/cluster.lua.
 *
 * Redis cannot validate a push, so the ones that it replaced are kept, each with its own time,
 * beside the last that a node found good. The newest valid one is run.
 *
 *     pushes            pushed  previous  good   in force
 *     A                 A                 A      A
 *     A, bad, worse     worse   A, bad           A, though no node was there to see it
 *     A, 9 bad ones     bad     8 bad     A      A
 *
 * Without NOTE_PUSHED the file is in force. */
#pragma once

#include "base/alloc.h"
#include "store/control.h"

#define NOTE_PREFIX "policy."
#define NOTE_PUSHED SLICE(NOTE_PREFIX "pushed")
#define NOTE_GOOD SLICE(NOTE_PREFIX "good")

enum { POLICY_NOTES_MAX = 10 };

struct policy_note {
    struct slice text;
    int64_t at;
};

/* Each returns how many it gave. NOTE_PUSHED comes first, then the others, newest first. */
size_t policy_notes_read(const struct control *control, struct policy_note notes[POLICY_NOTES_MAX]);
/* For a text that is known to be valid. */
size_t policy_notes_push(const struct control *control, struct slice text, struct arena *arena,
                         struct change changes[POLICY_NOTES_MAX]);
size_t policy_notes_drop(struct change changes[POLICY_NOTES_MAX]);

/* Dated as the push that it vouches for, so that it loses to a later push or drop. */
struct change policy_notes_vouch(struct policy_note note);
