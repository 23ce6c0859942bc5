"""What follows from the times of a race, and the tables that all races share."""

import math

from benchmarks.case import Row, Table


def standing(row: Row) -> Row:
    """The speed-ups, and the number of shots from which we are ahead.

    By reciprocity, the rival never takes more runs than a shot has traces.
    """
    rival_survey = min(row["shots"], row["traces"]) * row["rival_shot"]
    paid_once = max(row["survey"] - row["shots"] * row["shot"], 0.0)
    gain = row["rival_shot"] - row["shot"]
    break_even = max(math.ceil(paid_once / gain), 1) if gain > 0 else math.inf
    return {
        "shot_speed_up": row["rival_shot"] / row["shot"],
        "rival_survey": rival_survey,
        "survey_speed_up": rival_survey / row["survey"],
        "break_even": break_even if break_even <= row["traces"] else "never",
    }


STANDINGS = Table(
    {
        "Medium": "{title}",
        "Trace error, against the fine grid": "{error:percent}",
        "The grid's own error, estimated": "{grid_error:percent}",
        "Rival": "{rival}",
        "Speed-up of a further shot": "**{shot_speed_up:times}**",
        "Shots × receivers": "{shots:,} × {receivers:,}",
        "Speed-up of the whole survey, with our build": "**{survey_speed_up:times}**",
        "Shots to break even": "{break_even:,}",
    },
    standing,
)

TIMES = Table(
    {
        "Medium": "{title}",
        "Rival": "{rival}",
        "Our further shot": "{shot:time}",
        "The rival's shot": "{rival_shot:time}",
        "Our whole survey": "{survey:time}",
        "The rival's survey": "{rival_survey:time}",
    },
    standing,
)

DETAILS = Table(
    {
        "Medium": "{title}",
        "Unknowns": "{unknowns:,}",
        "Store, with its cache": "{store:bytes}",
        "Memory of all processes": "{memory:bytes}",
        "Two solves, for a further shot": "{few:,} shots in {few_seconds:time}, {many:,} in {many_seconds:time}",
        "One shot on our fine grid": "{fine_seconds:time}",
        "The rival's setting": "{rival}: {setting}",
        "Its trace error": "{rival_error:percent}",
    }
)
