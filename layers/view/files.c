/* files.c: publishes a volume for each file that the finder lists, and cleans up at close. */
#include <stdlib.h>
#include <strings.h>

#include "view.h"

struct entry {
    char *name;
    struct file_facts facts;
    struct recipe *recipe;
    const struct entry *stricter; /* another name of the file, with applets that hide more */
    bool may_be_no_data;
};

struct listing {
    struct view *view;
    struct entry *entries;
    size_t count;
    struct memos memos;
};

/* Programs leave markers and side files among the data: _SUCCESS, .part-0.crc, _temporary/0/a,
 * .DS_Store and Thumbs.db. `rest` is the path beneath the view that chose the file's applets. */
static bool may_be_no_data(const char *rest, uint64_t size)
{
    const char *name = strrchr(rest, '/');

    return name && (!size || strstr(rest, "/.") || strstr(rest, "/_") ||
                    strcasecmp(name, "/Thumbs.db") == 0 || strcasecmp(name, "/desktop.ini") == 0);
}

static int take_file(void *context, const struct file_facts *facts, const char *path,
                     const char *real_path)
{
    struct listing *listing = context;
    struct recipe *recipe = recipe_for(listing->view, real_path);

    if (listing->count == VIOLA_MAX_VOLUMES)
        return viola_fail(listing->view->node, E2BIG,
                          "the path is over the limit of %d files; name smaller directories",
                          VIOLA_MAX_VOLUMES);
    recipe->is_used = true;
    listing->entries[listing->count] =
        (struct entry){strdup(path + 1), *facts, recipe,
                       .may_be_no_data = may_be_no_data(
                           real_path + strnlen(real_path, strlen(recipe->path)), facts->size)};
    return listing->entries[listing->count++].name ? 0 : -ENOMEM;
}

static int compare_inodes(const void *a, const void *b)
{
    uint64_t left = ((const struct entry *)a)->facts.inode;
    uint64_t right = ((const struct entry *)b)->facts.inode;

    return (left > right) - (left < right);
}

/* A hard link must not be a way around the applets of the file's other names. */
static void compare_links(struct listing *listing)
{
    struct entry *end = listing->entries + listing->count, *first = listing->entries;

    qsort(listing->entries, listing->count, sizeof(*first), compare_inodes);
    for (struct entry *entry = first; entry < end; entry++) {
        first = first->facts.inode == entry->facts.inode ? first : entry;
        for (const struct entry *other = first;
             !entry->stricter && other < end && other->facts.inode == entry->facts.inode; other++)
            if (other->recipe != entry->recipe &&
                !effects_are_kept(&other->recipe->effects, &entry->recipe->effects))
                entry->stricter = other;
    }
}

/* Finds each stage's traits, and removes the stages that change nothing. */
static int prepare_recipe(struct listing *listing, struct recipe *recipe)
{
    struct view *view = listing->view;
    size_t kept = 0;

    for (struct stage *stage = recipe->stages; stage < recipe->stages + recipe->stage_count;
         stage++) {
        uint64_t traits = memos_find(&listing->memos, stage->identity);
        int err =
            traits == UNKNOWN_SIZE ? stage_probe(view->node, stage, &recipe->class->limits) : 0;

        if (err)
            return err;
        stage->traits = traits == UNKNOWN_SIZE ? stage->traits : (uint32_t)traits;
        memos_add(view, stage->identity, stage->traits);
    }
    for (size_t i = 0; i < recipe->stage_count; i++) {
        if (recipe->stages[i].traits & TRAIT_CHANGES_NOTHING) {
            stage_free(&recipe->stages[i]);
        } else {
            recipe->identity = mix(recipe->identity, recipe->stages[i].identity);
            recipe->stages[kept++] = recipe->stages[i];
        }
    }
    recipe->stage_count = kept;
    return 0;
}

static int prepare_recipes(struct listing *listing)
{
    struct view *view = listing->view;
    size_t stage_count = 0;

    for (size_t i = 0; i < view->recipe_count; i++)
        stage_count += view->recipes[i].stage_count;
    if (!stage_count)
        return 0;

    int err = memos_open(view, stage_count + listing->count, &listing->memos);
    for (size_t i = 0; !err && i < view->recipe_count; i++)
        if (!i || view->recipes[i].is_used)
            err = prepare_recipe(listing, &view->recipes[i]);
    return err;
}

static int publish(struct listing *listing, const struct entry *entry, uint64_t child_identity)
{
    struct view *view = listing->view;
    uint64_t identity = mix(mix(child_identity, entry->facts.identity), entry->recipe->identity);
    bool is_generated = entry->recipe->stage_count;
    uint64_t size = is_generated ? memos_find(&listing->memos, identity) : entry->facts.size;
    struct viola_node *volume;
    struct reason reason;

    if (entry->stricter) {
        explain(&reason, 0, "/%s is the same file as /%s, of which view '%s' hides more",
                entry->name, entry->stricter->name, entry->stricter->recipe->name);
        view_skip(view, reason.text);
        return 0;
    }

    int err =
        viola_publish(view->node,
                      &(struct viola_publication){entry->name, size == UNKNOWN_SIZE ? 0 : size,
                                                  identity, .is_unsized = size == UNKNOWN_SIZE},
                      &volume);

    if (err == -EINVAL) {
        explain(&reason, 0, "/%s has a name that is not UTF-8", entry->name);
        view_skip(view, reason.text);
    }
    if (err)
        return err == -EINVAL ? 0 : err;

    struct file *file = viola_state(volume);
    *file = (struct file){volume,
                          view,
                          entry->recipe,
                          entry->facts,
                          identity,
                          size,
                          is_generated ? memos_add(view, identity, size) : NULL,
                          .may_be_no_data = entry->may_be_no_data};
    STAILQ_INSERT_TAIL(&view->files, file, in_view);
    view->file_count++;
    return 0;
}

int files_publish(struct view *view)
{
    struct listing listing = {view, calloc(VIOLA_MAX_VOLUMES, sizeof(struct entry))};
    uint64_t child_identity = viola_child_identity(viola_child(view->node, 0));

    if (!listing.entries)
        return -ENOMEM;

    int err = finder_list(view, take_file, &listing);
    if (!err && !view->is_directory && !listing.count)
        err =
            viola_fail(view->node, EINVAL, "%s is not a file that can be served", view->keys.path);
    if (!err)
        err = prepare_recipes(&listing);
    if (!err && view->recipe_count > 1)
        compare_links(&listing);
    for (size_t i = 0; !err && i < listing.count; i++)
        err = publish(&listing, &listing.entries[i], child_identity);
    for (size_t i = 0; i < listing.count; i++)
        free(listing.entries[i].name);
    for (size_t i = 1; !err && i < view->recipe_count; i++)
        if (view->recipes[i].is_used)
            viola_log(view->node, "%s is shown through the applets of '%s'", view->recipes[i].path,
                      view->recipes[i].name);
    free(listing.entries);
    free(listing.memos.items);
    return err;
}

void files_forget(struct view *view)
{
    struct file *file;

    for (size_t i = 0; i < view->recipe_count; i++)
        if (view->recipes[i].class)
            stop_runs(view->recipes[i].class, view, NULL);
    while (view->runs)
        viola_wait(&view->run_ended, VIOLA_FOREVER);
    for (size_t i = 0; i < view->recipe_count; i++)
        if (view->recipes[i].class)
            cache_forget(view->recipes[i].class, view);
    STAILQ_FOREACH (file, &view->files, in_view)
        index_forget(file);
}
