name: feedback
_target_: feedback.Feedback
