/* unmark.c: clears the marks of regions that are copied and idle, after flushing both children. */
#include "move.h"

#define UNMARK_INTERVAL (2 * VIOLA_SECOND)

static void leave_out_busy(const struct move *move, struct regions *idle)
{
    for (size_t i = 0; i < VIOLA_COUNT_OF(idle->words); i++)
        idle->words[i] &=
            ~(move->pending.words[i] | move->copying.words[i] | move->touched.words[i]);
    for (size_t i = 0; i < REGION_COUNT; i++)
        if (move->writers[i])
            regions_set(idle, (struct region_range){i, i + 1}, false);
}

static void unmark_idle(struct viola_node *node)
{
    struct move *move = viola_state(node);
    struct regions idle = move->marked;

    leave_out_busy(move, &idle);
    move->touched = (struct regions){0};
    if (move->phase == ENDED || !regions_count(&idle) || move_flush_both(node) < 0 ||
        move->phase == ENDED)
        return;
    leave_out_busy(move, &idle);
    for (size_t i = 0; i < VIOLA_COUNT_OF(idle.words); i++) {
        move->marked.words[i] &= ~idle.words[i];
        move->saved.words[i] &= ~idle.words[i];
    }
    map_save(node, NULL);
}

int unmark_run(struct viola_node *node, struct viola_job *job)
{
    struct move *move = viola_state(node);

    for (;;) {
        move->is_unmarker_idle = move->phase == ENDED || !regions_count(&move->marked);
        if (!viola_job_sleep(job, move->is_unmarker_idle ? VIOLA_FOREVER : UNMARK_INTERVAL))
            return 0;
        if (!move->is_unmarker_idle)
            unmark_idle(node);
    }
}

void map_close(struct viola_node *node)
{
    ((struct move *)viola_state(node))->touched = (struct regions){0};
    unmark_idle(node);
}
