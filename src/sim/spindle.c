/*
 * spindle.c: seek, rotation and transfer.
 *
 * All tracks are alike, and the platter's angle follows the clock. The disk neither reorders nor
 * caches writes, but its buffer lets a request go on where the last one ended without a turn.
 */
#include "sim/spindle.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include <viola/runtime.h>

#include "base/units.h"

#define MICROSECOND UINT64_C(1000)

static const struct {
    const char *name;
    struct spindle_model model;
} presets[] = {
    {"hdd", {7200, 8500 * MICROSECOND, 50 * MICROSECOND, 180 * MIB, 1}},
    {"hdd-15k", {15000, 3400 * MICROSECOND, 50 * MICROSECOND, 250 * MIB, 1}},
    {"ssd", {0, 0, 100 * MICROSECOND, 520 * MIB, 8}},
    {"nvme", {0, 0, 70 * MICROSECOND, 3000 * MIB, 32}},
    {"ram", {0, 0, MICROSECOND, 0, MOST_CHANNELS}},
};

static int parse_change(char *text, struct spindle_model *model, struct error *error)
{
    const struct {
        const char *key;
        int (*parse)(const char *text, uint64_t *value, struct error *error);
        uint64_t *value, least, most;
        const char *range;
    } keys[] = {
        {"rpm", parse_number, &model->rpm, 0, 100000, "at most 100000"},
        {"seek", parse_duration, &model->seek, 0, VIOLA_SECOND, "at most 1s"},
        {"latency", parse_duration, &model->latency, 0, VIOLA_SECOND, "at most 1s"},
        {"rate", parse_size, &model->rate, MIB, MIB * MIB, "from 1M to 1T"},
        {"channels", parse_number, &model->channels, 1, MOST_CHANNELS, "from 1 to 256"},
    };
    const char *key = strsep(&text, "=");

    for (size_t i = 0; text && i < COUNT_OF(keys); i++) {
        if (strcasecmp(key, keys[i].key) != 0)
            continue;

        int err = keys[i].parse(text, keys[i].value, error);
        if (!err && (*keys[i].value < keys[i].least || *keys[i].value > keys[i].most))
            return FAIL(error, ERANGE, "%s must be %s", keys[i].key, keys[i].range);
        return err;
    }
    return FAIL(error, EINVAL, "'%s' is none of rpm=, seek=, latency=, rate= and channels=", key);
}

int spindle_parse(const char *text, struct spindle_model *model, struct error *error)
{
    char *copy = must_strdup(text), *rest = copy;
    const char *name = strsep(&rest, ",");
    int err = FAIL(error, EINVAL, "'%s' is none of hdd, hdd-15k, ssd, nvme and ram", name);

    for (size_t i = 0; i < COUNT_OF(presets); i++) {
        if (strcasecmp(name, presets[i].name) == 0) {
            *model = presets[i].model;
            err = 0;
        }
    }
    while (!err && rest)
        err = parse_change(strsep(&rest, ","), model, error);
    if (!err && (model->rpm ? model->channels > 1 || !model->rate : model->seek))
        err = FAIL(error, EINVAL,
                   "a disk either rotates, with a rate and one channel, or has no "
                   "seek; start from hdd or from ssd");
    free(copy);
    return err;
}

/* An approximate square root of a number from 0 to 1, without libm. */
static double square_root(double value)
{
    double root = 1;

    for (int i = 0; i < 30; i++)
        root = (root + value / root) / 2;
    return root;
}

/* The arm accelerates, so time grows with the root of the distance. Between two random places that
 * root averages 8/15. */
static uint64_t seek_time(const struct spindle *spindle, uint64_t distance)
{
    double settling = (double)spindle->model.seek / 10;
    double stroke = ((double)spindle->model.seek - settling) * 15 / 8;

    return (uint64_t)(settling + stroke * square_root((double)distance / (double)spindle->size));
}

/* When the byte is under the head. */
static uint64_t reach(const struct spindle *spindle, uint64_t offset, uint64_t now)
{
    uint64_t turn = 60 * VIOLA_SECOND / spindle->model.rpm;
    uint64_t track = spindle->model.rate * 60 / spindle->model.rpm;
    uint64_t angle = (uint64_t)((double)(offset % track) / (double)track * (double)turn);
    uint64_t head = spindle->head;

    if (offset / track != head / track)
        now += seek_time(spindle, offset > head ? offset - head : head - offset);
    return now + (angle + turn - now % turn) % turn;
}

uint64_t spindle_serve(struct spindle *spindle, const struct viola_request *request, uint64_t now)
{
    const struct spindle_model *model = &spindle->model;
    uint64_t *channel = spindle->channel_free_at;

    for (size_t i = 1; i < model->channels; i++)
        channel = spindle->channel_free_at[i] < *channel ? &spindle->channel_free_at[i] : channel;

    uint64_t start = max_u64(now, *channel), end = start + model->latency;
    if (model->rate && (request->op == VIOLA_READ || request->op == VIOLA_WRITE)) {
        if (model->rpm && request->offset != spindle->head)
            end = reach(spindle, request->offset, end);
        end = max_u64(end, spindle->bus_free_at) +
              (uint64_t)((double)request->length * VIOLA_SECOND / (double)model->rate);
        spindle->bus_free_at = end;
        spindle->head = request->offset + request->length;
    }
    spindle->requests++;
    spindle->busy += end - start;
    *channel = end;
    return end;
}
