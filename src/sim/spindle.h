/* spindle.h: how long a disk takes over a request. Times are in nanoseconds. */
#pragma once

#include <viola/request.h>

#include "base/error.h"

#define MOST_CHANNELS 256

struct spindle_model {
    uint64_t rpm;      /* zero for flash */
    uint64_t seek;     /* on average, between two random places */
    uint64_t latency;  /* of every request */
    uint64_t rate;     /* bytes a second, or zero for no limit */
    uint64_t channels; /* requests that it works on at once */
};

/* Set `model` and `size`, and zero the rest. */
struct spindle {
    struct spindle_model model;
    uint64_t size;
    uint64_t head; /* the byte after the last request */
    uint64_t channel_free_at[MOST_CHANNELS], bus_free_at;
    uint64_t requests, busy; /* the latter is summed over the channels */
};

/* From a name and changes to it, as in "hdd,rpm=5400". */
int spindle_parse(const char *text, struct spindle_model *model, struct error *error);

/* Takes a request, after all earlier ones, and tells when it ends. */
uint64_t spindle_serve(struct spindle *spindle, const struct viola_request *request, uint64_t now);
