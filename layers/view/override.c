/*
 * override.c: an added view must not make a directory's export show what it used to hide.
 *
 * Each view checks all views that override it, at any depth, so the rule holds through nested
 * directories. It also checks views that compete for one path beneath it, since a new view can
 * displace the previous winner.
 */

#include "view.h"

static bool hides(const struct effect *effect)
{
    return effect->kind != EFFECT_RECODES && effect->kind != EFFECT_DECRYPTS;
}

/* The index of the first effect from `index` on that hides something, or the count. */
static size_t next_hiding(const struct effects *effects, size_t index)
{
    while (index < effects->count && !hides(&effects->items[index]))
        index++;
    return index;
}

/* Whether every effect from `index` on that hides something is encryption, which works on any
 * input. */
static bool has_only_ciphers_left(const struct effects *effects, size_t index)
{
    while ((index = next_hiding(effects, index)) < effects->count)
        if (effects->items[index++].kind != EFFECT_ENCRYPTS)
            return false;
    return true;
}

/*
 * The new pipeline must have each old line that hides something, in the old order. It may not
 * decrypt anything further. Nor may it filter ahead of an old filter, since the choice of rows
 * would tell about the columns that the old filter removes.
 */
bool effects_are_kept(const struct effects *old, const struct effects *new)
{
    size_t done = 0;

    for (const struct effect *each = new->items; each < new->items + new->count; each++) {
        size_t match = done, next = next_hiding(old, done);

        if (each->kind == EFFECT_RECODES)
            continue;
        while (match < next && old->items[match].signature != each->signature)
            match++;
        if (match < old->count && old->items[match].signature == each->signature)
            done = match + 1;
        else if (each->kind == EFFECT_DECRYPTS || each->kind == EFFECT_KEYED ||
                 !has_only_ciphers_left(old, done))
            return false;
    }
    return next_hiding(old, done) == old->count;
}

static int check_pair(struct viola_node *node, const struct override *old,
                      const struct override *new)
{
    for (size_t i = 0; i < old->keys.allow_override.count; i++)
        if (strcmp(old->keys.allow_override.items[i], new->name) == 0)
            return 0;
    if (effects_are_kept(&old->effects, &new->effects))
        return 0;
    return viola_fail(node, EINVAL,
                      "view '%s' would make it serve %.100s with less hidden than by the applets "
                      "of '%s'; add 'overrides = no' to [view %s], or if that is meant, "
                      "'allow-override = %s' to [view %s]",
                      new->name, new->path, old->name, new->name, new->name, old->name);
}

int overrides_check(struct viola_node *node, const struct override *views, size_t count)
{
    int err = 0;

    for (const struct override *view = views + 1; !err && view < views + count; view++) {
        const struct override *winner = view;

        for (const struct override *other = views + 1; other < views + count; other++)
            if (strcmp(other->path, view->path) == 0 && strcmp(other->name, winner->name) < 0)
                winner = other;
        err = check_pair(node, winner == view ? views : view, winner);
    }
    return err;
}
