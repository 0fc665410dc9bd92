/* recipe.c: which applets, in which class, apply beneath which path. */
#include <stdlib.h>

#include "view.h"

#define DEFAULT_CLASS "default"

/* These two keys are cheaper to read than all keys, which matters with a thousand views. */
static const struct viola_param *const reach_keys =
    VIOLA_PARAMS(VIOLA_TEXT(struct keys, path, "", .fallback = "/"),
                 VIOLA_BOOL(struct keys, overrides, "", .fallback = "yes"));

static const struct viola_param *const view_keys = VIEW_KEYS;
static const struct viola_param *const limit_keys = LIMIT_KEYS;

/* Returns a copy with single slashes and no ".", or NULL for a ".." or if memory runs out. */
static char *normalize(const char *path)
{
    char *result = calloc(strlen(path) + 2, 1), *end = result;

    for (size_t length; result && *(path += strspn(path, "/")); path += length) {
        length = strcspn(path, "/");
        if (length == 2 && strncmp(path, "..", 2) == 0) {
            free(result);
            return NULL;
        }
        if (length > 1 || *path != '.')
            end = mempcpy(stpcpy(end, "/"), path, length);
    }
    return result;
}

static bool is_within(const char *path, const char *top)
{
    size_t length = strlen(top);

    return strncmp(path, top, length) == 0 && (!path[length] || path[length] == '/');
}

/* The next view whose applets override this one's somewhere. */
static const struct viola_section *next_override(struct viola_node *node, const char *top,
                                                 const struct viola_section *section)
{
    while ((section = viola_next_section(node, "view", section))) {
        struct keys keys = {0};

        if (!viola_sections_share_children(section, viola_own_section(node)) ||
            viola_section_read(node, section, reach_keys, &keys) < 0 || !keys.overrides)
            continue;

        char *path = normalize(keys.path);
        bool is_beneath = path && is_within(path, top) && strcmp(path, top) != 0;
        free(path);
        if (is_beneath)
            break;
    }
    return section;
}

static const struct viola_section *find_class(struct viola_node *node, const char *name)
{
    const struct viola_section *section = NULL;

    while ((section = viola_next_section(node, CLASS_TYPE, section)) &&
           strcmp(viola_section_name(section), name) != 0)
        continue;
    return section;
}

static int check_keys(struct viola_node *node, const struct viola_section *section,
                      struct override *view)
{
    const struct keys *keys = &view->keys;
    int err = viola_section_read(node, section, view_keys, &view->keys);

    if (err)
        return err;
    view->name = viola_section_name(section);

    const struct viola_section *class = find_class(node, keys->class);
    if (class)
        viola_heed(node, class);
    if (strlen(keys->path) >= LONGEST_PATH)
        return viola_fail(node, EINVAL, "the path is over the limit of %d bytes", LONGEST_PATH - 1);
    if (keys->applet.count > MOST_STAGES)
        return viola_fail(node, EINVAL, "it is over the limit of %d applets", MOST_STAGES);
    if (strcmp(keys->class, DEFAULT_CLASS) != 0 && !class)
        return viola_fail(node, EINVAL, "there is no section [" CLASS_TYPE " %.80s]", keys->class);
    err = account_parse(node, keys, &(struct account){0});
    for (size_t i = 0; !err && i < keys->applet.count; i++)
        err = stage_parse(node, keys->applet.items[i], keys, viola_section_directory(section), NULL,
                          &view->effects.items[view->effects.count++]);
    if (!err && !(view->path = normalize(keys->path)))
        return viola_fail(node, EINVAL, "the path must not have a '..'");
    return err;
}

int recipes_check(struct viola_node *node)
{
    struct override *views = calloc(1, sizeof(*views));
    int err = views ? check_keys(node, viola_own_section(node), views) : -ENOMEM;
    size_t count = !err;

    for (const struct viola_section *other = NULL;
         !err && (other = next_override(node, views->path, other));) {
        struct override *more = reallocarray(views, count + 1, sizeof(*views));

        if (!more) {
            err = -ENOMEM;
            break;
        }
        views = more;
        views[count] = (struct override){0};
        viola_heed(node, other);
        /* A mistake in the other view is reported by its own check. */
        count += check_keys(node, other, &views[count]) == 0;
    }
    if (!err)
        err = overrides_check(node, views, count);
    for (size_t i = 0; i < count; i++)
        free(views[i].path);
    free(views);
    return err;
}

static int read_recipe(struct viola_node *node, const struct viola_section *section,
                       struct recipe *recipe)
{
    struct keys keys = {0};
    struct limits limits = {0};
    int err = viola_section_read(node, section, view_keys, &keys);

    if (err)
        return err;

    /* A view's section has none of a class's keys, and so gives their defaults. */
    const struct viola_section *class = find_class(node, keys.class);
    err = viola_section_read(node, class ? class : section, limit_keys, &limits);
    recipe->name = viola_section_name(section);
    recipe->path = normalize(keys.path);
    recipe->class = err ? NULL : class_get(keys.class, &limits);
    if (!err && (!recipe->path || !recipe->class))
        err = -ENOMEM;
    for (size_t i = 0; !err && i < keys.applet.count; i++)
        err = stage_parse(node, keys.applet.items[i], &keys, viola_section_directory(section),
                          &recipe->stages[recipe->stage_count++],
                          &recipe->effects.items[recipe->effects.count++]);
    return err;
}

static int add_recipe(struct view *view, const struct viola_section *section)
{
    struct recipe *recipes = reallocarray(view->recipes, view->recipe_count + 1, sizeof(*recipes));

    if (!recipes)
        return -ENOMEM;
    view->recipes = recipes;
    recipes[view->recipe_count] = (struct recipe){0};
    return read_recipe(view->node, section, &recipes[view->recipe_count++]);
}

int recipes_open(struct view *view)
{
    int err = add_recipe(view, viola_own_section(view->node));

    for (const struct viola_section *other = NULL;
         !err && (other = next_override(view->node, view->recipes[0].path, other));)
        err = add_recipe(view, other);
    return err;
}

void recipes_close(struct view *view)
{
    for (size_t i = 0; i < view->recipe_count; i++) {
        struct recipe *recipe = &view->recipes[i];

        for (size_t stage = 0; stage < recipe->stage_count; stage++)
            stage_free(&recipe->stages[stage]);
        if (recipe->class)
            class_put(recipe->class);
        free(recipe->path);
    }
    free(view->recipes);
}

/* Among views of the same path the first name wins, since the order of sections must not matter. */
struct recipe *recipe_for(const struct view *view, const char *path)
{
    struct recipe *best = view->recipes;

    for (struct recipe *each = best + 1; each < view->recipes + view->recipe_count; each++)
        if (is_within(path, each->path) &&
            (strcmp(each->path, best->path) == 0 ? strcmp(each->name, best->name) < 0
                                                 : is_within(each->path, best->path)))
            best = each;
    return best;
}
