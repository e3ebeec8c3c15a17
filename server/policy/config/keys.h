/* Every config key is declared once, in a row of a section. Reading, spelling advice, the
 * reference and the JSON Schema all follow from the rows. */
#pragma once

#include "policy/config/tree.h"

struct reader;
struct key_row;

/* How the values of a section's keys are arranged under the key that names it. */
enum key_shape { SHAPE_VALUE, SHAPE_SECTION, SHAPE_SECTION_LIST, SHAPE_SECTION_MAP };

struct key_type {
    const char *name;   /* for the reference */
    const char *schema; /* JSON with ' for "; NULL where the row's section or choices say it all */
    /* Stores the value at `field`, or reports a fault. */
    void (*read)(struct reader *reader, const struct key_row *row, const struct tree *value,
                 void *field);
    enum key_shape shape;
    bool takes_blank; /* else a blank value is the same as none */
};

struct key_row {
    const char *name;
    const struct key_type *type;
    size_t offset;        /* in what the section is read into */
    const char *fallback; /* read in place of a missing value */
    const char *help;     /* `code` is in backticks */
    const char *note;     /* describes a default that is not one value */
    int64_t min;          /* of a count or a duration */
    int64_t max;
    const char *const *choices; /* in the order of their enum, ending in NULL */
    const struct section *section;
    bool required;
};

struct section {
    const struct key_row *rows; /* read in this order */
    size_t row_count;
    const struct section *first; /* rows that come before these in the same map */
    const char *title;           /* for the reference, where no one key names the section */
    bool belongs_to_node;        /* a pushed policy may not have these */
    bool holds_secrets;
    /* Checks and completes what the rows have read. `map` is NULL if the section is absent. */
    void (*finish)(struct reader *reader, const struct tree *map, void *target);
};

#define ROWS(array) .rows = (array), .row_count = COUNT_OF(array)
#define CHOICES(...) .choices = ((const char *const[]){__VA_ARGS__, NULL})

/* The whole file. */
extern const struct section config_file_section;

/* Types of general use, and what each stores. */
extern const struct key_type type_flag;     /* bool */
extern const struct key_type type_count;    /* int64_t */
extern const struct key_type type_int;      /* int or unsigned */
extern const struct key_type type_decimal;  /* double, above `min` and at most `max` */
extern const struct key_type type_duration; /* int64_t */
extern const struct key_type type_choice;   /* an enum */
extern const struct key_type type_switch;   /* bool: whether it is the second of two choices */
extern const struct key_type type_text;     /* const char * */
extern const struct key_type type_path;     /* const char *; a relative one is beside the file */
extern const struct key_type type_name;     /* struct slice */
extern const struct key_type type_section;  /* what the row's section says */

/* Pieces of schemas. A variable can stand for any one value. */
#define SCHEMA_SCALAR "{'type':['string','number','boolean']}"
#define SCHEMA_SCALARS                                                                             \
    "{'type':['string','number','boolean','null','array'],'items':" SCHEMA_SCALAR "}"
#define SCHEMA_STRING "{'type':'string'}"
