/*
 * viola/section.h: for a layer whose node depends on other sections of the config.
 *
 * These functions are for `check` and `open`, and do not wait. A section belongs to the engine, and
 * is valid until the callback returns. The strings from a section are never freed.
 */
#ifndef VIOLA_SECTION_H
#define VIOLA_SECTION_H

#include <viola/params.h>
#include <viola/request.h>

struct viola_section;

/* The node's own section. */
VIOLA_API const struct viola_section *viola_own_section(const struct viola_node *node);

/* The next section of this type in the node's config. NULL comes before the first and after the
 * last. */
VIOLA_API const struct viola_section *viola_next_section(const struct viola_node *node,
                                                         const char *type,
                                                         const struct viola_section *previous);

/* NAME, from [TYPE NAME]. */
VIOLA_API const char *viola_section_name(const struct viola_section *section);

/* The folder of the section's config file, where its relative paths start. */
VIOLA_API const char *viola_section_directory(const struct viola_section *section);

/* Whether `on` names the same nodes in both. */
VIOLA_API bool viola_sections_share_children(const struct viola_section *a,
                                             const struct viola_section *b);

/* Fills `state` from those of its keys that `table` declares. Fails, with -EINVAL and a reason, if
 * one is wrong. */
VIOLA_API int viola_section_read(struct viola_node *node, const struct viola_section *section,
                                 const struct viola_param *table, void *state);

/* In `check`: `violactl apply` reopens the node when this section comes, goes or changes. It does
 * nothing in `open`. */
VIOLA_API void viola_heed(struct viola_node *node, const struct viola_section *section);

#endif
