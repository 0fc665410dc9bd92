/* index.c: the points from which each stage can resume. A full list drops every second point. */
#include <stdlib.h>

#include "view.h"

#define MOST_POINTS 1024
#define MOST_INDEXES 64 /* in a class */

struct points {
    uint64_t size; /* of the stage's output, or UNKNOWN_SIZE */
    uint64_t stride;
    size_t count;
    struct viola_point items[MOST_POINTS];
};

struct index {
    TAILQ_ENTRY(index) link;
    struct file *file;
    size_t charged;
    struct points stages[];
};

void index_forget(struct file *file)
{
    struct class *class = file->recipe->class;

    if (!file->index)
        return;
    TAILQ_REMOVE(&class->indexes, file->index, link);
    class->index_count--;
    viola_refund_memory(file->index->charged);
    free(file->index);
    file->index = NULL;
}

static struct points *use(struct file *file, size_t stage)
{
    struct class *class = file->recipe->class;

    if (!file->index)
        return NULL;
    TAILQ_REMOVE(&class->indexes, file->index, link);
    TAILQ_INSERT_TAIL(&class->indexes, file->index, link);
    return &file->index->stages[stage];
}

/* Without room in `memory`, the new index replaces the class's oldest, unless each is needed by a
 * run. */
static void create(struct file *file)
{
    struct class *class = file->recipe->class;
    size_t count = file->recipe->stage_count;
    size_t size = sizeof(struct index) + count * sizeof(struct points);
    bool is_charged = class->index_count < MOST_INDEXES && viola_charge_memory(size);

    if (!is_charged &&
        (class->index_count > class->run_count || class->index_count == MOST_INDEXES)) {
        index_forget(TAILQ_FIRST(&class->indexes)->file);
        is_charged = viola_charge_memory(size);
    }
    file->index = calloc(1, size);
    if (!file->index) {
        viola_refund_memory(is_charged ? size : 0);
        return;
    }
    *file->index = (struct index){.file = file, .charged = is_charged ? size : 0};
    for (size_t i = 0; i < count; i++)
        file->index->stages[i].size = UNKNOWN_SIZE;
    TAILQ_INSERT_TAIL(&class->indexes, file->index, link);
    class->index_count++;
}

static struct points *use_or_create(struct file *file, size_t stage)
{
    if (!file->index)
        create(file);
    return use(file, stage);
}

/* A measure of the work that it takes to reach a point from the start. */
static uint64_t distance(const struct viola_point *point)
{
    return point->input + point->output;
}

void index_add(struct file *file, size_t stage, const struct viola_point *point)
{
    struct points *points = use_or_create(file, stage);

    if (!points)
        return;

    struct viola_point last =
        points->count ? points->items[points->count - 1] : (struct viola_point){0};
    if (point->output < last.output || distance(point) <= distance(&last) + points->stride)
        return;
    points->items[points->count++] = *point;
    if (points->count < MOST_POINTS)
        return;
    points->count = MOST_POINTS / 2;
    for (size_t i = 0; i < points->count; i++)
        points->items[i] = points->items[2 * i + 1];
    points->stride = distance(point) / (MOST_POINTS / 2);
}

struct viola_point index_find(struct file *file, size_t stage, uint64_t offset)
{
    const struct points *points = use(file, stage);
    size_t count = points ? points->count : 0;

    while (count && points->items[count - 1].output > offset)
        count--;
    return count ? points->items[count - 1] : (struct viola_point){0};
}

/* A small file gets no index, which might evict the index of a large file. */
void index_set_size(struct file *file, size_t stage, uint64_t size)
{
    struct points *points = size > RING_BYTES ? use_or_create(file, stage) : use(file, stage);

    if (points)
        points->size = size;
}

uint64_t index_size(const struct file *file, size_t stage)
{
    return file->index ? file->index->stages[stage].size : UNKNOWN_SIZE;
}

bool index_is_dense(const struct file *file)
{
    for (size_t i = 0; file->facts.size > CHUNK_BYTES && i < file->recipe->stage_count; i++)
        if (!(file->recipe->stages[i].traits & TRAIT_LOCATES) &&
            (!file->index || file->index->stages[i].count < 2))
            return false;
    return true;
}
