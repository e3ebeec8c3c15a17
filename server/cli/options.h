/* A subcommand's flags, declared once for parsing and for --help. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct option_row {
    const char *name;     /* without the dashes */
    const char *argument; /* NULL for a switch */
    const char *help;
    const char **value; /* set to the argument, or to the name for a switch */
    size_t *count;      /* optional: the flag may repeat, and `value` has room for argc */
};

struct usage {
    const char *synopsis; /* after "penstock " */
    const char *about;
    const struct option_row *options;
    size_t option_count;
    bool flags_first; /* words after the first operand are operands, and may start with a dash */
};

/* Returns the index of the first operand, having moved the operands to the end. Exits with 0
 * after --help, and with EXIT_TROUBLE after a message about a bad flag. */
int options_parse(const struct usage *usage, int argc, char **argv);
/* Prints the complaint and the synopsis. Returns EXIT_TROUBLE. */
int options_complain(const struct usage *usage, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
