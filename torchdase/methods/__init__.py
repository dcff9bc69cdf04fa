"""Sequential methods. Each answers one question: given the history, which runs come next?"""
