/* units.h: sizes, numbers, durations and booleans as people write them. */
#pragma once

#include "base/error.h"

/* Results never exceed INT64_MAX. */
/* A size or duration such as 1.500G is ambiguous. It gives -EDOM, and is stored as the fraction. */
int parse_size(const char *text, uint64_t *bytes, struct error *error);
int parse_number(const char *text, uint64_t *number, struct error *error);
int parse_duration(const char *text, uint64_t *nanoseconds, struct error *error);
int parse_bool(const char *text, bool *value, struct error *error);

struct size_text {
    char text[24];
};

/* "1.5 GiB", rounded. */
struct size_text format_size(uint64_t bytes);
